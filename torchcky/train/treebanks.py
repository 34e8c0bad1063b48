"""Training trees, and the record of where they came from."""

from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any

from torchcky.errors import InputError
from torchcky.files.reading import name_of
from torchcky.trees.brackets import read_trees
from torchcky.trees.normalise import normalise
from torchcky.trees.tree import Tree


class Treebanks:
    """The normalised trees of some files and folders, read as they are asked for."""

    def __init__(self, paths: Iterable[str | PathLike[str]], encoding: str | None = None) -> None:
        self._paths, self._encoding = list(paths), encoding
        self.data: list[dict[str, Any]] = []
        """The "data" entry of a model's provenance, once the trees have been read."""

    def __iter__(self) -> Iterator[Tree]:
        self.data = []
        for path in self._paths:
            trees = tokens = 0
            for tree in filter(None, map(normalise, read_trees(path, self._encoding))):
                trees, tokens = trees + 1, tokens + len(tree.leaves())
                yield tree
            if not trees:
                raise InputError("there are no trees to train on", name_of(path))
            # Without its folder, since a model may be passed on.
            name = Path(name_of(path)).absolute().name.encode(errors="replace").decode()
            self.data.append({"file": name, "trees": trees, "tokens": tokens})
