"""The line of output that answers a sentence, in each format."""

import json
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING

from torchcky.trees.normalise import ROOT_LABELS
from torchcky.trees.tree import Tree

if TYPE_CHECKING:
    from torchcky.search.results import Parse

FORMATS = ("ptb", "jsonl", "tagged")
ENDLESS = "endless"

_TAG = re.compile(r"\(([^ ()]+) [^ ()]+\)")
_json: Callable[[object], str] = json.JSONEncoder(ensure_ascii=False).encode


@dataclass(frozen=True)
class Layout:
    """How answers are written, and which of the extra results they show."""

    format: str = "ptb"
    unlabelled_root: bool = False
    inside: bool = False
    count: bool = False
    kbest: bool = False

    def render(self, line: int, parse: "Parse") -> str:
        if self.format == "jsonl":
            return self._record(line, parse)
        if not parse.tokens:
            return ""
        tree = self._show(parse.brackets or "", parse.tokens)
        if self.inside or self.count or self.kbest:
            return "\t".join([tree, *self._columns(parse)])
        return tree

    def render_unread(self, line: int) -> str:
        """The answer to a line that was too long to be read."""
        if self.format != "jsonl":
            return ""
        record = {"line": line, "tokens": [], "tree": None, "status": "too_long"}
        extras = {"inside": None, "count": None, "kbest": ()}
        asked = {name: value for name, value in extras.items() if getattr(self, name)}
        return _json({**record, "logprob": None, "edges": 0, **asked})

    def _show(self, text: str, tokens: list[str]) -> str:
        """A bracketed tree as this layout prints it."""
        if self.format == "tagged":
            return " ".join(map("/".join, zip(tokens, _tags(text, len(tokens)), strict=False)))
        if not self.unlabelled_root:
            return text
        label, _, children = text[1:-1].partition(" ")
        if label in ROOT_LABELS and children.startswith("("):
            return f"( {children} )"
        return f"( {text} )"

    def _columns(self, parse: "Parse") -> list[str]:
        columns = []
        if self.inside:
            columns.append(str(-math.inf if parse.inside is None else float(parse.inside)))
        if self.count:
            columns.append(_count(parse.count) or "")
        for tree, logprob in self._ranked(parse):
            columns += [str(float(logprob)), tree]
        return columns

    def _ranked(self, parse: "Parse") -> list[tuple[str, float]]:
        from torchcky.search.results import ranked_brackets

        return [(self._show(text, parse.tokens), score) for text, score in ranked_brackets(parse)]

    def _record(self, line: int, parse: "Parse") -> str:
        # Put together as text, since the json module refuses integers of over 4,300 digits.
        brackets = parse.brackets
        tree = brackets and self._show(brackets, parse.tokens)
        record = (
            f'{{"line": {line}, "tokens": {_json(parse.tokens)}, '
            f'"tree": {_json(tree)}, "status": "{parse.status}", '
            f'"logprob": {_json(_finite(parse.logprob))}, "edges": {parse.edges}'
        )
        if self.inside:
            record += f', "inside": {_json(_finite(parse.inside))}'
        if self.count:
            count = _count(parse.count)
            record += f', "count": {_json(count) if count in (None, ENDLESS) else count}'
        if self.kbest:
            ranked = [
                {"tree": tree, "logprob": _finite(logprob)} for tree, logprob in self._ranked(parse)
            ]
            record += f', "kbest": {_json(ranked)}'
        return record + "}"


def _finite(score: float | None) -> float | None:
    return float(score) if score is not None and math.isfinite(score) else None


def _count(count: float | None) -> str | None:
    if count is None:
        return None
    return ENDLESS if count == math.inf else str(Decimal(int(count)))


def _tags(text: str, length: int) -> list[str]:
    """Only where some word has no tag to itself is it worth building the tree."""
    tags = _TAG.findall(text)
    return tags if len(tags) == length else [tag for _, tag in Tree.from_string(text).tagged()]
