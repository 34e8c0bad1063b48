"""Opening the state of an unfinished training run."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchcky.errors import InputError
from torchcky.formats.container import Container, is_container


def open_unfinished(path: Path, kind: str, run: dict[str, Any]) -> Container:
    """Only if it was written by the same `run`."""
    data = path.read_bytes()
    if not is_container(data) or (container := Container(data)).kind != kind:
        raise InputError("this is not the state of an unfinished run")
    if differing := [key for key in run if container.provenance.get(key) != run[key]]:
        raise InputError(f"this unfinished run differs in its {' and '.join(differing)}")
    return container


@contextmanager
def naming_unfinished(path: Path) -> Iterator[None]:
    """Adds the file and the way out to an error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error.cause}; delete it to start afresh", path) from error
