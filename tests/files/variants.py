"""A text as people save it, and as accidents damage it."""

import bz2
import codecs
import gzip
import lzma
import random

SAVED = {
    "utf-8": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16-le-bom": lambda text: codecs.BOM_UTF16_LE + text.encode("utf-16-le"),
    "utf-16-be-bom": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16-le": lambda text: text.encode("utf-16-le"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "utf-16-crlf": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "no-last-newline": lambda text: text.removesuffix("\n").encode(),
    "gzip": lambda text: gzip.compress(text.encode(), mtime=0),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode(), preset=0),
    "gzip-utf-16": lambda text: gzip.compress(text.encode("utf-16"), mtime=0),
}
TYPED = SAVED | {
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "trailing-blanks": lambda text: text.replace("\n", " \t\n").encode(),
    "indented": lambda text: ("  " + text[:-1].replace("\n", "\n  ") + "\n").encode(),
}
_INSERTED = (
    b"(",
    b")",
    b" ",
    b"\n",
    b"\r",
    b"\0",
    b"\xff",
    b"\xe2\x80\xa8",
    b"-",
    b"\\",
    b"9" * 30,
)


def damaged(text, count, seed=0):
    """Saved forms of a text, each with a few bytes cut, changed or added."""
    generator = random.Random(seed)
    forms = [save(text) for save in SAVED.values()]
    for _ in range(count):
        data = bytearray(generator.choice(forms) if generator.random() < 0.5 else forms[0])
        for _ in range(generator.randint(1, 3)):
            start = generator.randrange(len(data) + 1)
            end = start + generator.choice((0, 0, 1, 1, 5, len(data)))
            data[start:end] = generator.choice((b"", generator.randbytes(1), *_INSERTED))
        yield bytes(data)
