"""The wheel, built from the sdist and used away from the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    pytest.importorskip("build")
    folder = tmp_path_factory.mktemp("dist")
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, REPOSITORY]
    subprocess.run(command, check=True, capture_output=True)
    (built,) = folder.glob("*.whl")
    return built


def test_the_wheel_holds_the_model_its_credit_and_the_licence(wheel):
    with zipfile.ZipFile(wheel) as archive:
        sizes = {item.filename: item.file_size for item in archive.infolist()}
    assert {"torchcky/py.typed", "torchcky/checkpoints/README.md"} <= set(sizes)
    assert 0 < sizes["torchcky/checkpoints/english.safetensors"] < 25e6
    assert any(name.endswith("/licenses/LICENSE") for name in sizes)
    assert not any(name.startswith(("tests", "scripts")) or "__pycache__" in name for name in sizes)


def test_an_install_parses_with_nowhere_to_write_but_the_temporary_folder(wheel, tmp_path):
    site, temporary, blocked = tmp_path / "site", tmp_path / "temporary", tmp_path / "file"
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--no-compile"]
    subprocess.run([*install, "--target", site, wheel], check=True, capture_output=True)
    # Permissions do not stop root, but a file in the place of a folder stops anyone.
    for folder in [site / "torchcky", *(site / "torchcky").glob("**/")]:
        (folder / "__pycache__").touch()
    blocked.touch()
    temporary.mkdir()
    environment = {
        "PATH": os.defpath,
        "HOME": str(blocked / "home"),
        "TMPDIR": str(temporary),
        "PYTHONPATH": str(site),
    }
    program = "import torchcky.cli.main as main; print(main.__file__, flush=True); main.main()"
    done = subprocess.run(
        [sys.executable, "-c", program, "parse", "--strict"],
        input="The owls hunt mice .\n",
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    module, tree = done.stdout.splitlines()
    assert Path(module).is_relative_to(site)
    assert tree.startswith("(ROOT (S (NP (DT The)")
    assert any(temporary.rglob("*.nbc"))
