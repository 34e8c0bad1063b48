"""What the engine is asked about one sentence."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:  # `--help` comes this way, and does without numpy.
    from torchcky.grammar.arrays import Booleans, Floats


class Request(NamedTuple):
    tokens: Sequence[str]
    tags: Sequence[str | None] | None = None
    """[position]: the label that must stand over each token, or None for any."""
    span_scores: "Floats | None" = None
    """[first, last, label]: added to each node that a tree shows. Labels are in sorted order."""
    mask: "Booleans | None" = None
    """[first, last]: False where no node may be."""

    @property
    def scores_spans(self) -> bool:
        return self.span_scores is not None or self.mask is not None

    def piece(self, words: slice) -> "Request":
        return Request(
            self.tokens[words],
            self.tags and self.tags[words],
            None if self.span_scores is None else self.span_scores[words, words],
            None if self.mask is None else self.mask[words, words],
        )


def requests_of(sentences: Iterable[Sequence[str]]) -> list[Request]:
    return list(map(Request, sentences))
