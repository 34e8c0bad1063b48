"""The line of output that answers a sentence, in each format."""

import json
import math
from collections.abc import Callable
from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple

from torchcky.trees.escaping import escape
from torchcky.trees.normalise import ROOT_LABELS
from torchcky.trees.tree import Tree

if TYPE_CHECKING:
    from torchcky.search.results import Parse

FORMATS = ("ptb", "jsonl", "tagged")
ENDLESS = "endless"

_json: Callable[[object], str] = json.JSONEncoder(ensure_ascii=False).encode


class Layout(NamedTuple):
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
        tree = self._brackets(parse.brackets or "") if self.format == "ptb" else _tagged(parse.tree)
        if self.inside or self.count or self.kbest:
            return "\t".join([tree, *self._columns(parse)])
        return tree

    def render_unread(self, line: int) -> str:
        """The answer to a line that was too long to be read."""
        if self.format != "jsonl":
            return ""
        record = dict(line=line, tokens=[], tree=None, status="too_long", logprob=None, edges=0)  # noqa: C408
        extras = {"inside": None, "count": None, "kbest": []}
        return _json(record | {key: extras[key] for key in extras if getattr(self, key)})

    def _brackets(self, text: str) -> str:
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

        if self.format == "tagged":
            return [(_tagged(tree), logprob) for tree, logprob in parse.kbest or ()]
        return [(self._brackets(text), logprob) for text, logprob in ranked_brackets(parse)]

    def _record(self, line: int, parse: "Parse") -> str:
        # Put together as text, since the json module refuses integers of over 4,300 digits.
        brackets = parse.brackets
        record = (
            f'{{"line": {line}, "tokens": {_json(parse.tokens)}, '
            f'"tree": {_json(brackets and self._brackets(brackets))}, "status": "{parse.status}", '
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


def _tagged(tree: Tree | None) -> str:
    pairs = tree.tagged() if tree else ()
    return " ".join([f"{word}/{escape(tag).rstrip()}" for word, tag in pairs])
