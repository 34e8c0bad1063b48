import shutil
import subprocess
import sys
from pathlib import Path

import torchcky

KERNEL = """
from torchcky.backends.numba.compiling import kernel
from torchcky.backends.numba.middle import VALUE

@kernel
def value():
    return VALUE

print(value(), sum(value.stats.cache_hits.values()))
"""


def test_a_cached_kernel_follows_a_change_in_a_file_that_it_imports(tmp_path):
    skipped = shutil.ignore_patterns("__pycache__", "*.safetensors")
    shutil.copytree(Path(torchcky.__file__).parent, tmp_path / "torchcky", ignore=skipped)
    folder = tmp_path / "torchcky/backends/numba"
    (folder / "top.py").write_text(KERNEL)
    (folder / "middle.py").write_text("from torchcky.backends.numba.bottom import VALUE")

    def run(value):
        (folder / "bottom.py").write_text(f"VALUE = {value}")
        command = [sys.executable, "-B", "-c", "import torchcky.backends.numba.top"]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert [run(1), run(1), run(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
