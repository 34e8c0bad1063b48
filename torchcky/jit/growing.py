"""Arrays that kernels append to."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchcky.jit.compiling import kernel


@kernel
def with_room(array: NDArray[Any], rows: int) -> NDArray[Any]:
    """The array itself if it has so many rows, and otherwise a longer copy."""
    if rows <= len(array):
        return array
    longer = np.empty((2 * rows,) + array.shape[1:], array.dtype)  # noqa: RUF005
    source, target = array.reshape(-1), longer.reshape(-1)
    for index in range(len(source)):
        target[index] = source[index]
    return longer
