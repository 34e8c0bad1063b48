"""The file that holds a run's grammars after their last finished cycle."""

import hashlib
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from torchcky.errors import InputError
from torchcky.files.writing import atomic_write
from torchcky.formats.container import Container, Tensors, damaged, pack
from torchcky.train.latent.blocks import Counts, Layout, width_of
from torchcky.train.latent.substates import MOST_CYCLES, Member
from torchcky.train.latent.treebank import Treebank
from torchcky.train.unfinished import naming_unfinished, open_unfinished

_KIND = "latent training"


def _fingerprint(treebank: Treebank) -> str:
    digest = hashlib.sha256(ascii((treebank.symbols, treebank.words)).encode())
    nodes = (getattr(treebank.nodes, field.name) for field in fields(treebank.nodes))
    for array in (treebank.rules, treebank.tagged_words, *nodes):
        digest.update(array.tobytes())
    return digest.hexdigest()


class ResumeFile:
    """It serves only the run that wrote it: the same trees and the same `settings`."""

    def __init__(self, path: Path, treebank: Treebank, settings: dict[str, Any]) -> None:
        self._path, self._treebank = path, treebank
        self._run = {**settings, "trees": _fingerprint(treebank)}

    def write(self, members: list[Member]) -> None:
        tensors: Tensors = {}
        for number, member in enumerate(members):
            tensors[f"{number}.substates"] = member.substates
            tensors[f"{number}.ancestors"] = member.ancestors
            for name in ("blocks", "margins", "words"):
                tensors[f"{number}.{name}"] = getattr(member.counts, name)
        with atomic_write(self._path) as file:
            file.write(pack(_KIND, tensors, self._run))

    def read(self, grammars: int, cycles: int) -> list[Member] | None:
        """None if there is no file."""
        if not self._path.exists():
            return None
        with naming_unfinished(self._path):
            container = open_unfinished(self._path, _KIND, self._run)
            members = [self._member(container, number) for number in range(grammars)]
            if len({member.cycles for member in members}) > 1:
                raise damaged("its grammars are at different cycles")
            if members[0].cycles > cycles:
                raise InputError(f"this unfinished run has done {members[0].cycles} cycles already")
        return members

    def _member(self, container: Container, number: int) -> Member:
        treebank, rows = self._treebank, len(self._treebank.symbols) + 1
        substates = container.indices(f"{number}.substates", (rows,), 2**MOST_CYCLES + 1, np.int64)
        if not substates.all() or (substates[[treebank.start, -1]] != 1).any():
            raise damaged("a symbol has a wrong number of substates")
        layout, width = Layout(substates[treebank.rules]), width_of(substates)
        ancestors = container.indices(f"{number}.ancestors", (None, rows, width), width, np.int64)
        if not len(ancestors):
            raise damaged("it has no splits")
        counts = Counts(
            layout,
            container.weights(f"{number}.blocks", (layout.offsets[-1],)),
            container.weights(f"{number}.margins", (len(treebank.rules), 3, width)),
            container.weights(f"{number}.words", (len(treebank.tagged_words), width)),
        )
        return Member(substates, ancestors, counts)
