"""Writing that never damages what is already there."""

import io
import os
import shutil
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import IO, BinaryIO

from torchcky.errors import InputError
from torchcky.files.compression import compressor, is_compressed_name
from torchcky.files.reading import DESCRIPTOR_PATHS, Source, is_standard_stream, name_of

_LINES_AT_ONCE = 4096


def is_stream(path: Source) -> bool:
    """Whether an output is standard output, a pipe or a device, which cannot be replaced."""
    if is_standard_stream(path) or name_of(path).startswith(DESCRIPTOR_PATHS):
        return True
    target = Path(name_of(path))
    return target.exists() and not (target.is_file() or target.is_dir())


@contextmanager
def blaming(path: Source) -> Iterator[None]:
    """Makes a failure of the system name the user's output, and not a temporary file or none."""
    try:
        yield
    except OSError as error:
        if error.errno is not None:
            error.filename = "<stdout>" if is_standard_stream(path) else name_of(path)
        raise


def check_writable(path: Source) -> None:
    """Refuses an output that could not be written, so that no work is done for nothing."""
    if is_stream(path):
        return
    target = Path(os.path.realpath(name_of(path)))
    if target.is_dir() or name_of(path).endswith(("/", os.sep)):
        raise InputError("the output is a folder", path)
    if not target.parent.is_dir():
        raise InputError("the output's folder does not exist", path)
    if not all(os.access(place, os.W_OK) for place in (target.parent, target) if place.exists()):
        raise InputError("no permission to write the output", path)


def put_in_place(finished: Path, target: Path) -> None:
    """Renames a file that is safely on disk over `target`, whose permissions it takes."""
    with suppress(OSError):
        shutil.copymode(target, finished)
    finished.replace(target)


@contextmanager
def atomic_write(path: Source) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only if the block ends without an error.

    A name that ends in .gz, .bz2 or .xz is compressed. None and "-" are standard output.
    """
    name = Path(name_of(path))
    check_writable(path)
    with blaming(path), open_stream(path) if is_stream(path) else replacing(name) as file:
        if is_compressed_name(name):
            with compressor(file, name) as compressed:
                yield compressed
        else:
            yield file


@contextmanager
def open_stream(path: Source) -> Iterator[BinaryIO]:
    if not is_standard_stream(path):
        with Path(name_of(path)).open("ab") as file:
            yield file
    elif sys.stdout is None:
        raise InputError("standard output is closed")
    elif isinstance(sys.stdout.buffer, io.RawIOBase):
        # Under `python -u`, a write may silently take only some of its bytes.
        with open(sys.stdout.fileno(), "wb", closefd=False) as file:
            yield file
    else:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()


@contextmanager
def replacing(path: Path, temporary: Path | None = None) -> Iterator[BinaryIO]:
    """A temporary file that is renamed over `path` at the end of the block."""
    target = Path(os.path.realpath(path))
    temporary = temporary or target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        put_in_place(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def write_lines(file: IO[bytes], lines: Iterator[str]) -> None:
    """As UTF-8, many at a time, since a compressor is slow with small writes."""
    while block := list(islice(lines, _LINES_AT_ONCE)):
        file.write("\n".join([*block, ""]).encode())


def print_lines(lines: Iterable[str]) -> None:
    """To standard output as UTF-8, whatever the locale."""
    with blaming(None), open_stream(None) as output:
        output.writelines(f"{line}\n".encode() for line in lines)


def refuse_overwrite(output: Source, inputs: Iterable[Source]) -> None:
    """Refuses an output that cannot be written, or that is one of the inputs under any name.

    An input of "-" is standard input, a folder stands for the files in it, and None is ignored.
    """
    check_writable(output)
    written = _identity(output, sys.stdout)
    if written is None:
        return
    for source in inputs:
        if source is None:
            continue
        folder = Path(source)
        files: Iterable[Source] = folder.rglob("*") if folder.is_dir() else [source]
        for file in files:
            if _identity(file, sys.stdin) == written:
                raise InputError("the output is also an input", name_of(file))


def _identity(path: Source, standard: IO[str]) -> tuple[int, int] | None:
    """The device and inode of a regular file."""
    try:
        status = (
            os.fstat(standard.fileno()) if is_standard_stream(path) else Path(name_of(path)).stat()
        )
    except (OSError, ValueError, AttributeError):
        return None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None
