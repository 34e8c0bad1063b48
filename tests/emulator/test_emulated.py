"""Every test that takes `triton_device` again, with the kernels compiled and then emulated.

Triton settles on interpreting or compiling as it is imported, so they get a process of their own.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.triton import WAVE_ORDER, WAVE_ORDERS

ROOT = Path(__file__).resolve().parents[2]
CHECKOUT = os.environ.get("TINYGRAD_CHECKOUT")


@pytest.mark.emulated
@pytest.mark.skipif(not CHECKOUT, reason="TINYGRAD_CHECKOUT names no checkout of tinygrad")
@pytest.mark.parametrize("order", WAVE_ORDERS)
def test_every_kernel_passes_as_machine_code(order):
    pytest.importorskip("triton")
    checkout = Path(CHECKOUT).resolve()
    assert (checkout / "test/mockgpu/amd/emu.py").is_file(), f"{checkout} has no emulator"
    environment = {name: value for name, value in os.environ.items() if "PYTEST" not in name}
    paths = os.pathsep.join(filter(None, [str(checkout), environment.get("PYTHONPATH")]))
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"],
        cwd=ROOT,
        env=environment | {WAVE_ORDER: order, "PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    print(done.stdout[-20000:], done.stderr[-5000:])
    assert done.returncode == 0
    assert "\nkernels that never ran: none\n" in done.stdout
