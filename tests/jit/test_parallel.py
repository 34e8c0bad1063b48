import subprocess
import sys

import pytest

KERNELS = """
import os, time
from pathlib import Path
from numba.extending import overload
from torchcky.jit.compiling import kernel

def compiler():
    pass

@overload(compiler)
def _():
    "The process that compiles. It waits for a second one, so that neither takes both kernels."
    process, folder = os.getpid(), Path(__file__).parent
    (folder / f"{process}.compiling").touch()
    deadline = time.monotonic() + WAIT
    while len(list(folder.glob("*.compiling"))) < 2 and time.monotonic() < deadline:
        time.sleep(0.05)
    return lambda: process

@kernel
def first(value):
    return value + compiler()

@kernel
def second(value):
    return value + compiler()
"""
PROGRAM = """
import os, sys
from torchcky.jit.parallel import compile_together
from torchcky.own.kernels import first, second

sys.executable = sys.argv[1]
rehearsals = []
compile_together([first, second], lambda: rehearsals.append(first(1) + second(0.5)), 2)
print(rehearsals, first(0) == os.getpid(), second(0.0) == os.getpid())
"""


def run(package, executable, wait):
    (package / "own/kernels.py").write_text(KERNELS.replace("WAIT", str(wait)))
    command = [sys.executable, "-B", "-c", PROGRAM, executable]
    return subprocess.check_output(command, cwd=package.parent, text=True).strip()


def test_another_process_compiles_a_kernel_and_a_second_run_does_not_rehearse(package):
    assert run(package, sys.executable, wait=120) == "[0] True False"
    assert run(package, sys.executable, wait=120) == "[] False False"


@pytest.mark.parametrize("executable", ["/no/such/python", "false"])
def test_kernels_are_compiled_all_the_same_if_the_helper_fails(package, executable):
    assert run(package, executable, wait=0) == "[0] True True"
