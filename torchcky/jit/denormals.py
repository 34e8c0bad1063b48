"""Turning denormal floats off within a kernel."""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchcky.jit.lowering import INDEX, call_llvm, primitive

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")


def _control_register(builder: Any, name: str, value: Any) -> Any:
    slot = cgutils.alloca_once_value(builder, value)
    call_llvm(
        builder, f"llvm.x86.sse.{name}", ir.VoidType(), builder.bitcast(slot, cgutils.voidptr_t)
    )
    return builder.load(slot)


@intrinsic
def flush_denormals(_: Any) -> Any:
    """Treats denormal floats as 0 on this thread, as x86 cores stall on them.

    Hand the result to `restore_denormals` before returning.
    """

    def emit(context: Any, builder: Any) -> Any:
        if not _IS_X86:
            return INDEX(0)
        previous = _control_register(builder, "stmxcsr", INDEX(0))
        _control_register(builder, "ldmxcsr", builder.or_(previous, INDEX(0x8040)))
        return previous

    return primitive(types.int32, (), emit)


@intrinsic
def restore_denormals(_: Any, previous: Any) -> Any:
    def emit(context: Any, builder: Any, value: Any) -> None:
        if _IS_X86:
            _control_register(builder, "ldmxcsr", value)

    return primitive(types.void, (types.int32,), emit)
