import bz2
import gzip
import lzma
import os

import pytest

from torchcky.errors import InputError
from torchcky.files.writing import atomic_write, refuse_overwrite


@pytest.mark.parametrize(
    ("name", "expand"),
    [("a", bytes), ("a.gz", gzip.decompress), ("a.bz2", bz2.decompress), ("a.XZ", lzma.decompress)],
)
def test_the_suffix_chooses_the_compression(tmp_path, name, expand):
    with atomic_write(tmp_path / name) as file:
        file.write(b"owls")
    assert expand((tmp_path / name).read_bytes()) == b"owls"
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "model").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_link_is_followed_and_permissions_are_kept(tmp_path):
    (target := tmp_path / "target").touch(0o600)
    (link := tmp_path / "link").symlink_to(target)
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == (b"new", 0o600)


def test_a_named_pipe_is_written_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with atomic_write(pipe) as file:
            file.write(b"owls")
        assert reader.read() == b"owls"
    assert pipe.is_fifo()


def test_an_output_that_is_an_input_is_refused_under_any_name(tmp_path):
    (source := tmp_path / "source").touch()
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    for name in ("source", "soft", "hard"):
        with pytest.raises(InputError, match="also an input"):
            refuse_overwrite(tmp_path / name, [None, source])
    with pytest.raises(InputError, match="also an input"):
        refuse_overwrite(source, [tmp_path])
    refuse_overwrite(tmp_path / "other", [source])


@pytest.mark.parametrize(("name", "cause"), [(".", "is a folder"), ("no/out", "does not exist")])
def test_an_impossible_output_is_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        refuse_overwrite(tmp_path / name, [])
