"""The block protocol with kernels for the unsplit chart and for the sums over blocks."""

from typing import Any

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
            scores=scores, first_target=targets.start, **self._sums._asdict(), **self._tables(),
            **(weighing or Weighing(scores, 0.0, scores))._asdict(),
            weighing=int(weighing is not None), storing=int(store), **_TILES,
        )  # fmt: skip

    def maximise(self, scores: Tensor, targets: slice, choices: Tensor) -> None:
        sums = self._sums._asdict()
        del sums["partners"], sums["sources"]
        launch(
            block_kernels.maximise_terms, (targets.stop - targets.start,),
            scores=scores, first_target=targets.start, **sums, **self._tables(),
            best_terms=choices[0], best_entries=choices[1], **_TILES,
        )  # fmt: skip

    def _tables(self) -> dict[str, Any]:
        blocks = self._blocks
        _, ones, others = blocks.parts
        return {
            "offsets": blocks.offsets,
            "one_parts": ones,
            "other_parts": others,
            "weights": blocks.weights,
        }


class TritonBlocks(TorchBlocks):
    _steps_type = TritonSteps
    _summer_type = TritonSummer
