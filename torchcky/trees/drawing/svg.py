"""Trees as SVG, laid out by svgling, and pictures gathered on one HTML page."""

from collections.abc import Iterable, Iterator
from html import escape
from importlib.util import find_spec
from typing import Any, NamedTuple

from torchcky.errors import InputError
from torchcky.trees.drawing.outline import Drawable, Outline, columns, outline_of, visible

FONT = "font-family: system-ui, sans-serif;"

_LABEL_COLOUR, _DOUBT_COLOUR, _WORD_COLOUR = "#1a4f8b", "#e8420c", "#111111"
_MARGIN = 12

_PAGE_HEAD = """<!DOCTYPE html>
<html>
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>torchcky</title>
<style>
body { font-family: system-ui, sans-serif; margin: 1.5rem; background: white; color: #111; }
figure { margin: 0; padding: 1rem 0; border-top: 1px solid #ddd; }
figure:first-child { border-top: none; }
figcaption b { color: #777; margin-right: 0.5em; }
figure div { overflow-x: auto; }
</style>
</head>
<body>
"""


class Drawing(NamedTuple):
    """SVG elements, and the pixels that they cover."""

    elements: str
    width: float
    height: float


def has_svgling() -> bool:
    return find_spec("svgling") is not None


def require_svgling() -> None:
    if not has_svgling():
        raise InputError("trees in SVG or HTML need the extra 'draw': install torchcky[draw]")


def text_width(text: str) -> float:
    """A generous guess, in ems, since the viewer chooses the font."""
    widest = sum(letter in "mwMW@%" for letter in text)
    return 0.62 * columns(text) + 0.1 * sum(map(str.isupper, text)) + 0.3 * widest


def _shade(confidence: float) -> str:
    """From the colour of a label when it is certain, to red at even odds and below."""
    doubt = min(2 * (1 - confidence), 1)
    ends = zip(
        *(bytes.fromhex(colour[1:]) for colour in (_LABEL_COLOUR, _DOUBT_COLOUR)), strict=True
    )
    return "#" + bytes(round(sure + doubt * (unsure - sure)) for sure, unsure in ends).hex()


def draw_tree(tree: Drawable, confidence: Iterable[float | None] = ()) -> Drawing:
    from svgling import core

    options = core.TreeOptions(font_style=FONT, font_size=14, distance_to_daughter=1.8)

    def box(text: str, colour: str) -> Any:
        coloured = options.copy()
        coloured.text_color = colour
        node = core.node(text)(options=coloured)
        # svgling counts characters, and would clip wide ones.
        node.set_dimensions(width=max(text_width(text) + 0.7, 2))
        return node

    def branch(node: Outline) -> tuple[Any, ...]:
        boxes = [
            box(child, _WORD_COLOUR) if isinstance(child, str) else branch(child)
            for child in node.children
        ]
        return box(node.label, _shade(node.confidence)), *boxes

    layout = core.TreeLayout(branch(outline_of(tree, confidence)), options)
    return Drawing(layout.get_svg().tostring(), layout.width(), layout.height())


def svg_document(drawings: Iterable[Drawing]) -> str:
    """One drawing under another, on white, so that a dark theme does not hide them."""
    groups, width, top = [], 0.0, float(_MARGIN)
    for drawing in drawings:
        groups.append(f'<g transform="translate({_MARGIN} {top:.0f})">{drawing.elements}</g>\n')
        width, top = max(width, drawing.width), top + drawing.height + _MARGIN
    width += 2 * _MARGIN
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:.0f}" height="{top:.0f}" '
        f'viewBox="0 0 {width:.0f} {top:.0f}" style="{FONT}">\n'
        f'<rect width="100%" height="100%" fill="white"/>\n{"".join(groups)}</svg>\n'
    )


def html_page(figures: Iterable[tuple[Iterable[str], Drawing]]) -> Iterator[str]:
    """The pieces of a page that needs no other file, from each sentence's words and drawing."""
    yield _PAGE_HEAD
    for number, (words, drawing) in enumerate(figures, 1):
        sentence = escape(visible(" ".join(words)))
        yield (
            f"<figure>\n<figcaption><b>{number}</b> <bdi>{sentence}</bdi></figcaption>\n"
            f"<div>{svg_document([drawing])}</div>\n</figure>\n"
        )
    yield "</body>\n</html>\n"


def notebook_svg(tree: Drawable) -> str | None:
    """None, which makes a notebook show the brackets, if svgling is absent."""
    return svg_document([draw_tree(tree)]) if has_svgling() else None
