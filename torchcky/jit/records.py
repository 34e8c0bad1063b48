"""Named tuples and records, as kernels use them."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np
from numba import types
from numba.extending import overload_method
from numpy.typing import NDArray

from torchcky.jit.compiling import inline

Records = NDArray[Any]
Method = TypeVar("Method", bound=Callable[..., Any])
_OPTIONS = {"_nrt": False, "forceinline": True, "error_model": "numpy"}


def method(function: Method) -> Method:
    """As `inline`, for a method of a named tuple."""

    @overload_method(types.BaseNamedTuple, function.__name__, strict=False, jit_options=_OPTIONS)
    @wraps(function)
    def choose(*arguments: Any) -> Any:
        return getattr(arguments[0].instance_class, function.__name__, None)

    return function


def record_type(integers: str, floats: str = "", *, bits: int = 32) -> np.dtype[Any]:
    """A record of integers of so many `bits` and of float64, from names parted by spaces."""
    fields = [(name, f"int{bits}") for name in integers.split()]
    return np.dtype(fields + [(name, "float64") for name in floats.split()], align=True)


def make_records(**fields: NDArray[Any]) -> Records:
    """[row], from an array of integers [row] for each field."""
    rows = np.stack(list(fields.values()), axis=1, dtype=np.int32, casting="unsafe")
    return rows.ravel().view(record_type(" ".join(fields)))


@inline
def record_at(records: Records, index: int) -> Any:
    """`records[index]` without the test for a negative index, which hot loops feel."""
    return records[np.uintp(index)]
