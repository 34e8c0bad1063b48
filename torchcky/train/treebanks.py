"""Training trees, and the record of where they came from."""

from collections.abc import Iterable, Iterator
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

from torchcky.errors import InputError
from torchcky.files.reading import name_of
from torchcky.trees.tree import Tree
from torchcky.trees.treebank.reader import TreebankReader


class Treebanks:
    """The normalised trees of some files and folders, read as they are asked for."""

    def __init__(
        self, paths: Iterable[str | PathLike[str]], reader: TreebankReader | None = None
    ) -> None:
        self._paths, self._reader = list(paths), reader or TreebankReader()
        self.data: list[dict[str, Any]] = []
        """The "data" entry of a model's provenance, once the trees have been read."""

    def __iter__(self) -> Iterator[Tree]:
        self.data = []
        for path in self._paths:
            trees = tokens = 0
            for tree in chain.from_iterable(map(self._reader.normalised, self._reader.files(path))):
                trees, tokens = trees + 1, tokens + len(tree.leaves())
                yield tree
            if not trees:
                raise InputError("there are no trees to train on", name_of(path))
            # Without its folder, since a model may be passed on.
            name = Path(name_of(path)).absolute().name.encode(errors="replace").decode()
            self.data.append({"file": name, "trees": trees, "tokens": tokens})
        self._reader.report(self._paths)
