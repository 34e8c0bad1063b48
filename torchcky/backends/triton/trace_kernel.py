"""The kernel that finds best trees: one program walks one sentence's tree in preorder."""

import triton
import triton.language as tl

from torchcky.backends.device import trees as layout
from torchcky.backends.triton.launching import kernel
from torchcky.backends.triton.reductions import ABSENT, first_best

_ROW, _REACH = tl.constexpr(layout.ROW), tl.constexpr(layout.REACH)
_WIDTH, _LINKS = tl.constexpr(layout.WIDTH), tl.constexpr(layout.LINKS)
_NO_LINK = tl.constexpr(layout.NO_LINK)


@triton.jit
def _write_node(node: tl.tensor, row: tl.tensor, reach: tl.tensor, width: tl.tensor) -> None:
    tl.store(node + _ROW, row)
    tl.store(node + _REACH, reach)
    tl.store(node + _WIDTH, width)


@triton.jit
def _child_cells(
    starts: tl.tensor, bases: tl.tensor, sentence: tl.tensor, reach: tl.tensor, width: tl.tensor,
    split: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    left = tl.load(bases + split) + tl.load(starts + reach) + sentence
    return left, tl.load(bases + width - split) + tl.load(starts + reach - split) + sentence


@triton.jit
def _best_link(
    scores: tl.tensor, cell_count: tl.tensor, row: tl.tensor,
    offsets: tl.tensor, columns: tl.tensor, weights: tl.tensor, tile_entries: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The best link of a row, given the `scores` of its cell. The first layer has none."""
    first, end = tl.load(offsets + row), tl.load(offsets + row + 1)
    best, choice = (
        tl.full((), ABSENT, scores.dtype.element_ty),
        tl.where(end > first, first, _NO_LINK),
    )
    for step in range(first, end, tile_entries):
        link = tl.minimum(step + tl.arange(0, tile_entries), end - 1)
        terms = tl.load(scores + tl.load(columns + link) * cell_count) + tl.load(weights + link)
        best, choice = first_best(best, choice, terms, link)
    return choice


@triton.jit
def _best_pair(
    chart: tl.tensor, cell_count: tl.tensor, starts: tl.tensor, bases: tl.tensor,
    sentence: tl.tensor, row: tl.tensor, reach: tl.tensor, width: tl.tensor,
    offsets: tl.tensor, columns: tl.tensor, weights: tl.tensor, children: tl.tensor,
    tile_entries: tl.constexpr, tile_splits: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The pair of a row's best rule. Scores are added as in the fill, to round the same way."""
    first, end = tl.load(offsets + row), tl.load(offsets + row + 1)
    best, choice = tl.full((), ABSENT, chart.dtype.element_ty), first
    for step in range(first, end, tile_entries):
        rule = tl.minimum(step + tl.arange(0, tile_entries), end - 1)
        pair = tl.load(columns + rule)
        lefts = chart + tl.load(children + 2 * pair)[:, None] * cell_count
        rights = chart + tl.load(children + 2 * pair + 1)[:, None] * cell_count
        joined = tl.full((tile_entries, tile_splits), ABSENT, chart.dtype.element_ty)
        for first_split in range(1, width, tile_splits):
            split = tl.minimum(first_split + tl.arange(0, tile_splits), width - 1)
            left, right = _child_cells(starts, bases, sentence, reach, width, split)
            terms = tl.load(lefts + left[None, :]) + tl.load(rights + right[None, :])
            joined = tl.maximum(joined, terms)
        best, choice = first_best(best, choice, tl.max(joined, 1) + tl.load(weights + rule), rule)
    return tl.load(columns + choice)


@triton.jit
def _best_split(
    lefts: tl.tensor, rights: tl.tensor, starts: tl.tensor, bases: tl.tensor,
    sentence: tl.tensor, reach: tl.tensor, width: tl.tensor, tile_splits: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    best, choice = tl.full((), ABSENT, lefts.dtype.element_ty), tl.full((), 1, tl.int64)
    for first_split in range(1, width, tile_splits):
        split = tl.minimum(first_split + tl.arange(0, tile_splits), width - 1)
        left, right = _child_cells(starts, bases, sentence, reach, width, split)
        terms = tl.load(lefts + left) + tl.load(rights + right)
        best, choice = first_best(best, choice, terms, split)
    return choice


@kernel
def trace(
    chart: tl.tensor, cell_count: tl.int64, start_row: tl.int64,
    lengths: tl.tensor, starts: tl.tensor, bases: tl.tensor,
    rule_offsets: tl.tensor, rule_pairs: tl.tensor, rule_weights: tl.tensor, children: tl.tensor,
    link_offsets: tl.tensor, link_rows: tl.tensor, link_weights: tl.tensor,
    trees: tl.tensor, place_count: tl.int64, field_count: tl.int64,
    tile_entries: tl.constexpr, tile_splits: tl.constexpr,
) -> None:  # fmt: skip
    """Writes `trees` [sentence, place, field], but for the sentences that have no parse."""
    sentence = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + sentence)
    root = tl.load(bases + length) + tl.load(starts + length) + sentence
    parsed = tl.load(chart + start_row.to(tl.int64) * cell_count + root) > ABSENT
    tree = trees + sentence * place_count * field_count
    _write_node(tree, start_row, length, length)
    for place in range(tl.where(parsed, 2 * length - 1, 0)):
        # One thread wrote this node and every thread reads it. No field is ever written twice.
        tl.debug_barrier()
        node = tree + place * field_count
        row = tl.load(node + _ROW, volatile=True).to(tl.int64)
        reach = tl.load(node + _REACH, volatile=True).to(tl.int64)
        width = tl.load(node + _WIDTH, volatile=True).to(tl.int64)
        scores = chart + tl.load(bases + width) + tl.load(starts + reach) + sentence
        for field in range(_LINKS, field_count):
            link = _best_link(
                scores, cell_count, row, link_offsets, link_rows, link_weights, tile_entries
            )
            tl.store(node + field, link)
            row = tl.load(link_rows + link, link != _NO_LINK, row)
        if width > 1:
            pair = _best_pair(
                chart, cell_count, starts, bases, sentence, row, reach, width,
                rule_offsets, rule_pairs, rule_weights, children, tile_entries, tile_splits,
            )  # fmt: skip
            left, right = tl.load(children + 2 * pair), tl.load(children + 2 * pair + 1)
            lefts, rights = chart + left * cell_count, chart + right * cell_count
            split = _best_split(lefts, rights, starts, bases, sentence, reach, width, tile_splits)
            _write_node(node + field_count, left, reach, split)
            _write_node(node + 2 * split * field_count, right, reach - split, width - split)
