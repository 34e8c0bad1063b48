"""`Forests` whose unsplit chart is filled by kernels."""

from torchcky.backends.triton.steps import TritonSteps
from torchcky.search.coarse_to_fine.torch.forests import TorchForests


class TritonForests(TorchForests):
    steps_type = TritonSteps
