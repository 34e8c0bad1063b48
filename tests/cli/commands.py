"""Running the command, in this process or in another, and grammars to run it on."""

import io
import json
import subprocess
import sys
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from torchcky.cli.main import run

OWLS = "S -> N V [1]\nN -> 'owls' [0.5] | 'mice' [0.5]\nV -> 'hunt' [1]\n"
CATALAN = "X -> X X [0.25] | 'ko' [0.5] | 'mu' [0.25]\n"
REPOSITORY = Path(__file__).parents[2]


class Outcome(NamedTuple):
    status: int
    output: str
    errors: str

    @property
    def lines(self):
        return self.output.split("\n")[:-1]

    @property
    def records(self):
        return [json.loads(line, parse_constant=_refuse) for line in self.lines]

    def is_refusal(self, cause):
        """Status 2 and one line that gives the cause."""
        assert (self.status, self.errors.count("\n")) == (2, 1), self
        assert cause in self.errors
        return True


def _refuse(constant):
    raise ValueError(f"{constant} is not JSON")


def torchcky(*arguments, stdin=b""):
    stdin = stdin.encode() if isinstance(stdin, str) else stdin
    with (
        mock.patch.object(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin))),
        redirect_stdout(io.TextIOWrapper(output := io.BytesIO())) as _kept_open,
        redirect_stderr(io.StringIO()) as errors,
    ):
        status = run(list(map(str, arguments)))
        return Outcome(status, output.getvalue().decode(), errors.getvalue())


@contextmanager
def started(*arguments, module="torchcky", **options):
    """A process with pipes, which is killed at the end if it still runs."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-m", module, *map(str, arguments)]
    with subprocess.Popen(command, cwd=REPOSITORY, bufsize=0, **pipes | options) as process:
        try:
            yield process
        finally:
            process.kill()


def saved(folder, name, content):
    (path := folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def numbered_sentences(count):
    """Lines for `CATALAN` that all differ, with some blank and some that have no parse."""
    lines = [f"{line:b}".replace("0", "ko ").replace("1", "mu ") for line in range(count)]
    lines[5::97] = [""] * len(lines[5::97])
    lines[7::1000] = ["ko é"] * len(lines[7::1000])
    return "\n".join(lines) + "\n"
