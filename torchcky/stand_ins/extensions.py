"""A document's trees, read through `Span._` and `Token._`.

They are kept as a span group of phrases, parents first, since spaCy saves span groups wherever it
saves a document. A word's tag is its `tag_`. White-space tokens are in no tree, and a span means
the same with or without them at its edges.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import partial
from itertools import takewhile
from typing import Any

from spacy.tokens import Doc, Span, SpanGroup, Token

from torchcky.stand_ins.conventions import NonConstituentException, escape_brackets
from torchcky.trees.tree import Tree

GROUP = "constituents"
"""The key in `Doc.spans`."""


def keep_phrases(doc: Doc, phrases: list[Span]) -> None:
    doc.spans[GROUP] = SpanGroup(doc, name=GROUP, attrs={"tokens": len(doc)}, spans=phrases)


def _order(span: Span) -> tuple[int, int]:
    return span.start, -span.end


def _trimmed(span: Span) -> Span:
    doc, start, end = span.doc, span.start, span.end
    while start < end and doc[start].is_space:
        start += 1
    while start < end and doc[end - 1].is_space:
        end -= 1
    return doc[start:end]


def _find(span: Span) -> tuple[Span, SpanGroup, int]:
    """A constituent without its outer white space, and the place of its first phrase if any."""
    phrases = span.doc.spans.get(GROUP)
    if phrases is None:
        raise ValueError("the document has no constituency parse: add the pipe 'torchcky'")
    if phrases.attrs.get("tokens", len(span.doc)) != len(span.doc):
        raise ValueError("tokens were merged or split after parsing: move the pipe 'torchcky' last")
    words = _trimmed(span)
    place = bisect_left(phrases, _order(words), key=_order)
    is_phrase = place < len(phrases) and _order(phrases[place]) == _order(words)
    if not (is_phrase or (len(span) and len(words) <= 1)):
        raise NonConstituentException(f"Span is not a constituent: {span}")
    return words, phrases, place


def _phrases_within(span: Span) -> Iterator[Span]:
    """Those that cover all of it come first."""
    words, phrases, place = _find(span)
    following = map(phrases.__getitem__, range(place, len(phrases)))
    return takewhile(lambda phrase: phrase.start < words.end, following)


def _nodes(span: Span) -> list[Span | Token]:
    """The phrases and words of a constituent, in the order in which brackets show them."""
    nodes: list[tuple[int, Span | Token]] = [(node.start, node) for node in _phrases_within(span)]
    nodes += [(token.i, token) for token in span if not token.is_space]
    return [node for _, node in sorted(nodes, key=lambda pair: pair[0])]


def labels(span: Span) -> tuple[str, ...]:
    """Of a unary chain, from the top. A word's tag is not among them."""
    order = _order(_trimmed(span))
    chain = takewhile(lambda phrase: _order(phrase) == order, _phrases_within(span))
    return tuple(phrase.label_ for phrase in chain)


def parse_string(span: Span) -> str:
    top = Tree("", [])
    open_nodes = [(top, span.end)]
    for node in _nodes(span):
        start = node.i if isinstance(node, Token) else node.start
        while open_nodes[-1][1] <= start:
            open_nodes.pop()
        siblings = open_nodes[-1][0].children
        if isinstance(node, Token):
            siblings.append(Tree(node.tag_, [escape_brackets(node.text)]))
        else:
            siblings.append(phrase := Tree(node.label_, []))
            open_nodes.append((phrase, node.end))
    return " ".join(map(str, top.children))


def constituents(span: Span) -> Iterator[Span]:
    """The span and all below it, parents first. A unary chain is one constituent."""
    bounds = dict.fromkeys(
        (node.i, node.i + 1) if isinstance(node, Token) else (node.start, node.end)
        for node in _nodes(span)
    )
    below = [span.doc[start:end] for start, end in bounds][1:]
    return iter([span, *below] if bounds else [])


def children(span: Span) -> Iterator[Span]:
    found: list[Span] = []
    for constituent in list(constituents(span))[1:]:
        if not found or found[-1].end <= constituent.start:
            found.append(constituent)
    return iter(found)


def parent(span: Span) -> Span | None:
    """None for a whole sentence."""
    words, phrases, place = _find(span)
    sentence = span[0].sent
    whole = _trimmed(sentence)
    if _order(words) == _order(whole) or not len(whole):
        return None
    inner = words if len(words) else span
    for phrase in map(phrases.__getitem__, reversed(range(place))):
        if phrase.start < sentence.start or _order(phrase) == _order(whole):
            break
        if phrase.start <= inner.start and inner.end <= phrase.end:
            return span.doc[phrase.start : phrase.end]
    return sentence


def _of_token(getter: Callable[[Span], Any], token: Token) -> Any:
    return getter(token.doc[token.i : token.i + 1])


def install() -> None:
    """Takes the names over, if benepar has set them."""
    for getter in (labels, parse_string, constituents, children, parent):
        Span.set_extension(getter.__name__, getter=getter, force=True)
    for getter in (labels, parse_string, parent):
        Token.set_extension(getter.__name__, getter=partial(_of_token, getter), force=True)
