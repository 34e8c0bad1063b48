"""What is wrong with a grammar and what merely looks like a slip; and normalising its weights."""

from dataclasses import replace

import numpy as np

from torchcky.grammar.arrays import Booleans, Floats, Integers, expand_runs, group_by
from torchcky.grammar.cycles import check_cycles
from torchcky.grammar.empty.removal import as_stated, remove_empty_rules
from torchcky.grammar.grammar import HELPER, LEFT, PARENT, Grammar

_NAMES_SHOWN = 5


def _stated_rules(grammar: Grammar) -> tuple[Integers, Floats]:
    """The parent and the weight of each: binary, unary, lexical, then empty."""
    parents, weights = as_stated(grammar).weighted_parents()
    if grammar.empty is None:
        return parents, weights
    return np.append(parents, grammar.empty.parents), np.append(weights, grammar.empty.weights)


def _log_totals(grammar: Grammar) -> Floats:
    """[symbol]: the summed weight of its rules."""
    totals = np.full(len(grammar.symbols), -np.inf)
    np.logaddexp.at(totals, *_stated_rules(grammar))
    return totals


def is_unweighted(grammar: Grammar) -> bool:
    """Whether every rule has weight 1."""
    _, weights = _stated_rules(grammar)
    return not weights.any()


def is_normalised(grammar: Grammar, tolerance: float = 0.01) -> bool:
    """Whether the rules of each symbol that has any sum to 1."""
    parents, weights = _stated_rules(grammar)
    totals = np.bincount(parents, np.exp(np.minimum(weights, 1)))[np.bincount(parents) > 0]
    return bool((abs(totals - 1) < tolerance).all()) and weights.max(initial=0) <= 0


def with_probabilities(grammar: Grammar) -> Grammar:
    """The grammar as stated, with the weights of each symbol's rules scaled to sum to 1."""
    grammar, totals = as_stated(grammar), _log_totals(grammar)
    lexicon, empty = grammar.lexicon, grammar.empty
    totals[totals == -np.inf] = 0
    return replace(
        grammar,
        binary_weights=grammar.binary_weights - totals[grammar.binary[:, PARENT]],
        unary_weights=grammar.unary_weights - totals[grammar.unary[:, PARENT]],
        lexicon=replace(lexicon, weights=lexicon.weights - totals[lexicon.item_symbols]),
        empty=empty and replace(empty, weights=empty.weights - totals[empty.parents]),
    )


def refuse_divergence(grammar: Grammar, weighted: bool | None = None) -> None:
    """Raises an `InputError` if a weighted grammar's unary cycles have no finite sum.

    Where the source does not tell, a grammar is weighted unless all its weights are 1.
    """
    if weighted is None:
        weighted = not is_unweighted(grammar)
    check_cycles(grammar, "inside" if weighted else "viterbi")


def ready(stated: Grammar, weighted: bool | None = None) -> Grammar:
    """A grammar that searches may take, from one as its file states it."""
    grammar = remove_empty_rules(stated)
    refuse_divergence(grammar, weighted)
    return grammar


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
    parents, _ = _stated_rules(grammar)
    defined = np.bincount(parents, minlength=len(grammar.symbols)) > 0
    reached = _reachable(grammar)
    warnings = []
    if names := _listed(grammar, defined & ~reached):
        start = grammar.symbols[grammar.start]
        warnings.append(f"the rules for {names} are unreachable from the start symbol {start}")
    if names := _listed(grammar, reached & ~defined):
        warnings.append(f"the grammar uses {names} but has no rule for it")
    return warnings
