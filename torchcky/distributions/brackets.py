"""What a known constituent rules out. No torch, as EM needs it too."""

from torchcky.grammar.arrays import Booleans

Bracket = tuple[int, int]
"""The first and the last word of a constituent."""


def close_crossing(allowed: Booleans, bracket: Bracket) -> None:
    """Clears the spans of `allowed` [first, last] that overlap a bracket without nesting."""
    first, last = bracket
    allowed[:first, first:last] = False
    allowed[first + 1 : last + 1, last + 1 :] = False
