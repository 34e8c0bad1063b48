"""What is wrong with a grammar, and what merely looks like a slip."""

import numpy as np

from torchcky.grammar.arrays import Booleans, expand_runs, group_by
from torchcky.grammar.cycles import check_cycles
from torchcky.grammar.grammar import HELPER, LEFT, PARENT, Grammar

_NAMES_SHOWN = 5


def is_unweighted(grammar: Grammar) -> bool:
    """Whether every rule has weight 1."""
    weights = grammar.binary_weights, grammar.unary_weights, grammar.lexicon.weights
    return not any(part.any() for part in weights)


def is_normalised(grammar: Grammar, tolerance: float = 0.01) -> bool:
    """Whether the rules of each symbol that has any sum to 1."""
    parents, weights = grammar.weighted_parents()
    totals = np.bincount(parents, np.exp(np.minimum(weights, 1)))[np.bincount(parents) > 0]
    return bool((abs(totals - 1) < tolerance).all()) and weights.max(initial=0) <= 0


def refuse_divergence(grammar: Grammar, weighted: bool | None = None) -> None:
    """Raises an `InputError` if a weighted grammar's unary cycles have no finite sum.

    Where the source does not tell, a grammar is weighted unless all its weights are 1.
    """
    if weighted is None:
        weighted = not is_unweighted(grammar)
    check_cycles(grammar, "inside" if weighted else "viterbi")


def _reachable(grammar: Grammar) -> Booleans:
    reached = np.zeros(len(grammar.symbols), bool)
    tables = [
        (rows, *group_by(rows[:, PARENT], len(reached))) for rows in (grammar.binary, grammar.unary)
    ]
    frontier = np.array([grammar.start])
    while len(frontier):
        reached[frontier] = True
        found = []
        for rows, order, offsets in tables:
            _, places = expand_runs(offsets[frontier], offsets[frontier + 1] - offsets[frontier])
            found.append(rows[order[places], LEFT:].ravel())
        children = np.concatenate(found)
        frontier = np.unique(children[~reached[children]])
    return reached


def _listed(grammar: Grammar, symbols: Booleans) -> str:
    names = [
        grammar.symbols[symbol]
        for symbol in np.flatnonzero(symbols).tolist()
        if grammar.labels[symbol] != HELPER
    ]
    rest = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + rest


def grammar_warnings(grammar: Grammar) -> list[str]:
    """One line for each kind of rule that no tree can use."""
    parents, _ = grammar.weighted_parents()
    defined = np.bincount(parents, minlength=len(grammar.symbols)) > 0
    reached = _reachable(grammar)
    warnings = []
    if names := _listed(grammar, defined & ~reached):
        start = grammar.symbols[grammar.start]
        warnings.append(f"the rules for {names} are unreachable from the start symbol {start}")
    if names := _listed(grammar, reached & ~defined):
        warnings.append(f"the grammar uses {names} but has no rule for it")
    return warnings
