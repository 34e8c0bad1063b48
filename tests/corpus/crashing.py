"""Runs `torchcky parse` many times, and kills each run at another step of its writing.

Usage: python -m tests.corpus.crashing FOLDER STEP:OUTPUT... Each run is a fork, to save start-up.
"""

import itertools
import os
import signal
import sys

from torchcky.cli.main import run
from torchcky.corpus import output
from torchcky.corpus import run as corpus_run

WINDOW_LINES = 50
MEMBER_LINES = 64


def die_at(step):
    steps = itertools.count()

    def deadly(function):
        def call(*arguments, **options):
            if next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*arguments, **options)

        return call

    os.fsync, os.replace, os.unlink = map(deadly, (os.fsync, os.replace, os.unlink))


def main(folder, *cases):
    os.chdir(folder)
    corpus_run.WINDOW_LINES, output.MEMBER_LINES = WINDOW_LINES, MEMBER_LINES
    command = ["parse", "input", "-g", "grammar", "--threads", "1", "--device", "cpu", "-o"]
    run([*command, os.devnull])
    for case in cases:
        step, name = case.split(":")
        if (child := os.fork()) == 0:
            die_at(int(step))
            os._exit(run([*command, name]))
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))


if __name__ == "__main__":
    main(*sys.argv[1:])
