"""The block protocol with kernels for the unsplit chart and for the sums over blocks."""

from torch import Tensor

from torchcky.backends.triton.launching import launch
from torchcky.backends.triton.steps import TritonSteps
from torchcky.search.coarse_to_fine.torch.backend import TorchBlocks
from torchcky.search.coarse_to_fine.torch.summing import Summer, Weighing
from torchcky.search.coarse_to_fine.triton import kernels as block_kernels

# Blocks are small and sparse, so a target gets one warp and many targets share a processor.
_TILES = {"tile_substates": 16, "tile_entries": 8, "warps": 1}


class TritonSummer(Summer):
    def add(self, scores: Tensor, targets: slice, weighing: Weighing | None, store: bool) -> None:
        launch(
            block_kernels.add_terms, (targets.stop - targets.start,),
            scores, targets.start, *self._sums, *self._entry_tables(),
            *(weighing or Weighing(scores, 0.0, scores)), int(weighing is not None), int(store),
            **_TILES,
        )  # fmt: skip

    def maximise(self, scores: Tensor, targets: slice, choices: Tensor) -> None:
        sums = self._sums
        launch(
            block_kernels.maximise_terms, (targets.stop - targets.start,),
            scores, targets.start, sums.places, sums.sizes, sums.firsts, sums.ends,
            sums.rows, sums.ones, sums.others, *self._entry_tables(), *choices, **_TILES,
        )  # fmt: skip

    def _entry_tables(self) -> tuple[Tensor, ...]:
        return self._blocks.offsets, *self._blocks.parts[1:], self._blocks.weights


class TritonBlocks(TorchBlocks):
    _steps_type = TritonSteps
    _summer_type = TritonSummer
