"""Kernels for the sum that `device.blocks` describes. One program owns one target.

A launch reads only the scores of earlier stages, so its programs need no order among them.
"""

import triton
import triton.language as tl

from torchcky.backends.triton.launching import kernel
from torchcky.backends.triton.reductions import ABSENT, LAST_INDEX, absorb, settle

_TERM_UNIT = tl.constexpr(2**32)
"""A choice is a term and an entry in one integer, which orders them for ties."""


@triton.jit
def _entry_runs(
    offsets: tl.tensor, row: tl.tensor, present: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The first entry and the number of entries [substate] in some rows of a block."""
    first = tl.load(offsets + row, present, 0)
    return first, tl.load(offsets + row + 1, present, 0) - first


@triton.jit
def _products(
    one: tl.tensor, other: tl.tensor, one_parts: tl.tensor, other_parts: tl.tensor,
    weights: tl.tensor, entry: tl.tensor, present: tl.tensor,
) -> tl.tensor:  # fmt: skip
    """[substate, entry], from the two runs of scores that a term names."""
    products = tl.load(one + tl.load(one_parts + entry, present, 0))
    products += tl.load(other + tl.load(other_parts + entry, present, 0))
    return products + tl.load(weights + entry, present, ABSENT)


@kernel
def add_terms(
    scores: tl.tensor, first_target: tl.int64,
    places: tl.tensor, sizes: tl.tensor, partners: tl.tensor, firsts: tl.tensor, ends: tl.tensor,
    rows: tl.tensor, ones: tl.tensor, others: tl.tensor, sources: tl.tensor,
    offsets: tl.tensor, one_parts: tl.tensor, other_parts: tl.tensor, weights: tl.tensor,
    of_items: tl.tensor, threshold: tl.float32, results: tl.tensor,
    weighing: tl.int64, storing: tl.int64,
    tile_substates: tl.constexpr, tile_entries: tl.constexpr,
) -> None:  # fmt: skip
    """Sums a target's terms, and adds them to its scores, or gives its posterior, or both."""
    target = first_target + tl.program_id(0).to(tl.int64)
    size, posterior = tl.load(sizes + target), tl.zeros((tile_substates, 1), tl.float32)
    for first_substate in range(0, size, tile_substates):
        substate = first_substate + tl.arange(0, tile_substates)[:, None]
        present, own = substate < size, scores + tl.load(places + target) + substate
        peak = tl.full((tile_substates, 1), ABSENT, tl.float32)
        if storing != 0:
            peak = tl.load(own, present, ABSENT)
            # Several threads read each score, and one of them overwrites it below.
            tl.debug_barrier()
        total = tl.where(peak > ABSENT, 1.0, 0.0)
        for term in range(tl.load(firsts + target), tl.load(ends + target)):
            first, count = _entry_runs(offsets, tl.load(rows + term) + substate, present)
            longest = tl.max(count)
            if weighing != 0:
                passing = tl.load(of_items + tl.load(sources + term)) > threshold
                longest = tl.where(passing, longest, 0)
            one, other = scores + tl.load(ones + term), scores + tl.load(others + term)
            for step in range(0, longest, tile_entries):
                slot = step + tl.arange(0, tile_entries)[None, :]
                products = _products(
                    one, other, one_parts, other_parts, weights, first + slot, slot < count
                )
                peak, total = absorb(peak, total, products[:, :, None], True)
        score = settle(peak, total, True)
        if storing != 0:
            tl.store(own, score, present)
        if weighing != 0:
            partner = tl.load(scores + tl.load(partners + target) + substate, present, ABSENT)
            posterior += tl.exp(score + partner)
    if weighing != 0:
        tl.store(results + target, tl.sum(posterior))


@kernel
def maximise_terms(
    scores: tl.tensor, first_target: tl.int64,
    places: tl.tensor, sizes: tl.tensor, firsts: tl.tensor, ends: tl.tensor,
    rows: tl.tensor, ones: tl.tensor, others: tl.tensor,
    offsets: tl.tensor, one_parts: tl.tensor, other_parts: tl.tensor, weights: tl.tensor,
    best_terms: tl.tensor, best_entries: tl.tensor,
    tile_substates: tl.constexpr, tile_entries: tl.constexpr,
) -> None:  # fmt: skip
    """Stores the best product for each of a target's scores. The first term and entry win ties."""
    target = first_target + tl.program_id(0).to(tl.int64)
    size = tl.load(sizes + target)
    for first_substate in range(0, size, tile_substates):
        substate = first_substate + tl.arange(0, tile_substates)
        present = substate < size
        best = tl.full((tile_substates, tile_entries), ABSENT, tl.float32)
        choice = tl.zeros((tile_substates, tile_entries), tl.int64)
        for term in range(tl.load(firsts + target), tl.load(ends + target)):
            first, count = _entry_runs(offsets, tl.load(rows + term) + substate, present)
            one, other = scores + tl.load(ones + term), scores + tl.load(others + term)
            for step in range(0, tl.max(count), tile_entries):
                slot = step + tl.arange(0, tile_entries)[None, :]
                entry = first[:, None] + slot
                products = _products(
                    one, other, one_parts, other_parts, weights, entry, slot < count[:, None]
                )
                choice = tl.where(products > best, term * _TERM_UNIT + entry, choice)
                best = tl.maximum(best, products)
        peak = tl.max(best, 1)
        winner = tl.min(tl.where(best == peak[:, None], choice, LAST_INDEX), 1)
        place = tl.load(places + target) + substate
        tl.store(scores + place, peak, present)
        tl.store(best_terms + place, (winner // _TERM_UNIT).to(tl.int32), present)
        tl.store(best_entries + place, winner.to(tl.int32), present)
