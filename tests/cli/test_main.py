import subprocess
import sys

import pytest

from tests.cli.commands import OWLS, saved, torchcky
from torchcky import __version__

COMMANDS = ("parse", "train", "eval", "convert", "info", "draw")


def imported_by(*arguments):
    script = "import sys; from torchcky.cli.main import run; assert not run(); print(*sys.modules)"
    command = [sys.executable, "-W", "error", "-c", script, *map(str, arguments)]
    return set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())


def test_help_and_eval_import_nothing_heavy(tmp_path):
    trees = saved(tmp_path, "trees", "(S (N owls))")
    for arguments in (["--help"], ["parse", "--help"], ["eval", trees, trees]):
        assert imported_by(*arguments) & {"click", "numpy", "numba", "torch", "nltk"} == {"click"}


def test_parsing_on_the_cpu_imports_no_torch(tmp_path):
    files = saved(tmp_path, "input", "owls hunt"), "-g", saved(tmp_path, "grammar", OWLS)
    modules = imported_by("parse", *files, "--device", "cpu")
    assert modules & {"numba", "torch", "nltk", "distributed"} == {"numba"}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_is_listed_and_has_help(name):
    assert f"  {name} " in torchcky("--help").output
    assert torchcky(name, "--help").output.startswith(f"Usage: torchcky {name}")


def test_ctrl_c_inside_a_finaliser_still_ends_the_command():
    script = """
import signal, time
from torchcky.cli import main

class Interrupted:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

@main.click.command()
def command():
    Interrupted()
    time.sleep(60)

main.group.get_command = lambda context, name: command
main.main()
"""
    process = subprocess.run([sys.executable, "-c", script, "parse"], capture_output=True)
    assert (process.returncode, process.stderr) == (130, b"torchcky: interrupted\n")


def test_the_version():
    assert torchcky("--version").output == f"torchcky {__version__}\n"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["prase"], "No such command"), (["eval", "a"], "PREDICTED"), (["eval", "a\nb", "c"], "a b")],
)
def test_a_mistake_is_one_line(arguments, cause):
    assert torchcky(*arguments).is_refusal(cause)
