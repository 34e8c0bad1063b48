"""A whole run: every cycle of every grammar in a product."""

from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import asdict, dataclass, field
from pathlib import Path
from threading import Event

import numpy as np

from torchcky.errors import InputError
from torchcky.formats.latent_checkpoint import MOST_BLOCK_ENTRIES
from torchcky.grammar.latent.model import LatentGrammar
from torchcky.train.latent.resuming import ResumeFile
from torchcky.train.latent.settings import Schedule, Smoothing
from torchcky.train.latent.substates import MOST_CYCLES, Member, unsplit
from torchcky.train.latent.trainer import Trainer
from torchcky.train.latent.treebank import NOTHING, Treebank


@dataclass(frozen=True)
class Recipe:
    """All that the model depends on, but for the trees and the number of cycles."""

    seed: int = 0
    grammars: int = 1
    schedule: Schedule = field(default_factory=Schedule)
    smoothing: Smoothing = field(default_factory=Smoothing)


class Observer:
    """Hears how a run is going. This one ignores it."""

    def began(self, finished_cycles: int) -> None:
        """There are finished cycles if the run resumes."""

    def finished_epoch(self, log_likelihood: float) -> None:
        """Per word. Each grammar's thread calls this."""

    def finished_cycle(self, cycle: int, states: list[int]) -> None:
        """Called once the cycle is in the resume file. There is a count for each grammar."""


def _refuse_growth(members: list[Member]) -> None:
    """A cycle multiplies a block by eight at the most."""
    places = sum(int(member.counts.layout.sizes.prod(axis=1).sum()) for member in members)
    if 8 * places > MOST_BLOCK_ENTRIES:
        raise InputError(
            f"another cycle would make the model too large: use --cycles {members[0].cycles}"
        )


def _run_cycle(
    trainer: Trainer, members: list[Member], seed: int, threads: int, observer: Observer
) -> list[Member]:
    stopped = Event()

    def report(log_likelihood: float) -> None:
        # Only the main thread hears Ctrl-C: the others would go on to the end of the cycle.
        if stopped.is_set():
            raise CancelledError
        observer.finished_epoch(log_likelihood)

    def refine(number: int) -> Member:
        # A generator for each grammar and cycle makes threads and resuming change nothing.
        random = np.random.default_rng([seed, number, members[number].cycles])
        return trainer.cycle(members[number], random, report)

    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(refine, range(len(members))))
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)


def train(
    treebank: Treebank,
    cycles: int,
    recipe: Recipe,
    threads: int = 1,
    resume_path: Path | None = None,
    observer: Observer | None = None,
) -> LatentGrammar:
    """The caller deletes the file at `resume_path`, once the model is safe."""
    if cycles > MOST_CYCLES:
        raise InputError(f"training takes at most {MOST_CYCLES} cycles")
    observer = observer or Observer()
    resume = resume_path and ResumeFile(resume_path, treebank, asdict(recipe))
    members = resume and resume.read(recipe.grammars, cycles)
    members = members or [unsplit(treebank)] * recipe.grammars
    trainer = Trainer(treebank, recipe.schedule, recipe.smoothing)
    observer.began(members[0].cycles)
    for cycle in range(members[0].cycles + 1, cycles + 1):
        _refuse_growth(members)
        members = _run_cycle(trainer, members, recipe.seed, threads, observer)
        if resume and cycle < cycles:
            resume.write(members)
        observer.finished_cycle(cycle, [int(member.substates[:-1].sum()) for member in members])

    is_unary = treebank.rules[:, 1] == NOTHING
    return LatentGrammar(
        treebank.symbols,
        treebank.labels,
        treebank.start,
        treebank.rules[~is_unary],
        np.delete(treebank.rules[is_unary], 1, axis=1),
        tuple(treebank.unary_paths[rule] for rule in np.flatnonzero(is_unary).tolist()),
        tuple(map(trainer.refinement, members)),
    )
