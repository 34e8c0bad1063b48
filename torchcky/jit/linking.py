"""Optimising each kernel once, as a whole, which saves a quarter of the time that compiling takes.

Left alone, Numba optimises a function and makes its machine code, and then does both again within
each caller, at every depth of calls. Here a step stays LLVM code until a kernel links it in.
"""

from copy import copy
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_LAST_KNOWN_NUMBA = (0, 68)
"""This file overrides private methods, so a later Numba is left to compile in its own way."""


class _StepLibrary(JITCodeLibrary):
    """Code that is only ever linked into other code."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(copy(codegen), name)
        # With no machine code, there is no address to write the function's environment to.
        self.codegen.set_env = lambda name, environment: None

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _KernelLibrary(JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        """The code that unpacks Python's arguments is long, and gains nothing from optimising."""
        if module.name == "wrapper":
            for function in module.functions:
                if not function.is_declaration and "cpython" in function.name:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)


class _LinkingCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        state = self.state
        library = _StepLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = library(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        return super().compile_extra(function)


COMPILER = _LinkingCompiler if numba.version_info.short <= _LAST_KNOWN_NUMBA else Compiler
