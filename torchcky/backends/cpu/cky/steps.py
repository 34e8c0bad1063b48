"""The steps that fill one cell, in any semiring. `cell` is an offset into `Chart.cells`."""

from typing import Any

from torchcky.backends.cpu.cky.chart import BLOCK, Chart, Inputs, right_at, span_of
from torchcky.backends.cpu.cky.semirings import add_product, plus, reduced, times
from torchcky.backends.cpu.cky.tables import BinaryRules, UnaryRules
from torchcky.backends.cpu.cky.wide_spans import NARROWEST, Interval, blocked_splits, sum_block
from torchcky.grammar.arrays import Floats
from torchcky.jit.compiling import inline, step
from torchcky.jit.vectors import (
    LANES,
    Vector,
    lanes_unlike,
    load,
    peek,
    poke,
    prefetch,
    splat,
    store,
)

_AHEAD = 4
"""Hooks. The CPU does not predict so many strided streams by itself."""


@inline
def clear(array: Floats, offset: int, count: int, value: float) -> None:
    """Sets `count` vectors."""
    for vector in range(count):
        store(array, offset + vector * LANES, splat(array, value))


@inline
def cell_at(chart: Chart, width: int) -> int:
    return width % 2 * chart.columns * LANES


@inline
def sibling_at(chart: Chart, slot: int, split: int) -> int:
    return (slot * chart.size + split - 1) * LANES


@inline
def is_open(inputs: Inputs, sentence: int, first: int, width: int) -> bool:
    """Whether a span is within its sentence and not masked."""
    if first + width > inputs.lengths[sentence]:
        return False
    return inputs.span_mask.size == 0 or inputs.span_mask[sentence, first, first + width - 1]


@inline
def span_score_of(chart: Chart, inputs: Inputs, symbol: int) -> Vector:
    return load(chart.span_scores, (peek(inputs.symbol_labels, symbol) + 1) * LANES)


@inline
def fold_group(semiring: Any, rules: BinaryRules, group: int, array: Floats, cell: int) -> Vector:
    """The weighted sum of a group's left children."""
    folded = splat(array, semiring.zero)
    for entry in range(peek(rules.offsets, group), peek(rules.offsets, group + 1)):
        left = load(array, cell + peek(rules.lefts, entry) * LANES)
        folded = add_product(semiring, folded, left, peek(rules.weights, entry))
    return reduced(semiring, folded)


@step
def put_words(chart: Chart, inputs: Inputs, tile: int) -> None:
    cell = cell_at(chart, 1)
    for lane in range(LANES):
        sentence, first = span_of(chart, tile, lane)
        if first < inputs.lengths[sentence]:
            for tag in range(len(inputs.tags)):
                score = inputs.tag_scores[sentence, first, tag]
                poke(chart.cells, cell + inputs.tags[tag] * LANES + lane, score)


@step
def gather_siblings(
    chart: Chart, rules: BinaryRules, tile: int, width: int, blocked: Interval
) -> None:
    """Lines up the right child of each split that is not `blocked` with its parent's lane."""
    for split in range(1, width):
        # Hooks whose left child is one word are never blocked.
        if max(blocked.start, 2) <= split < blocked.stop:
            continue
        span = tile * LANES + split * chart.sentence_count
        for slot in range(0 if split == width - 1 else rules.lexical_count, len(rules.rights)):
            right = load(chart.rights, right_at(chart, rules, width - split, slot, span))
            prefetch(chart.rights, right_at(chart, rules, width - split, slot + 4 * _AHEAD, span))
            store(chart.siblings, sibling_at(chart, slot, split), right)


@step
def attach_words(semiring: Any, chart: Chart, rules: BinaryRules, width: int) -> None:
    """Rules whose right child is the last word, folded straight from the cell before."""
    cells, cell, previous = chart.cells, cell_at(chart, width), cell_at(chart, width - 1)
    stage = min(width - 2, 1)
    for slot in range(rules.lexical_count):
        right = load(chart.siblings, sibling_at(chart, slot, width - 1))
        if not lanes_unlike(right, semiring.zero):
            continue
        for group in range(rules.sections[stage, slot], rules.sections[stage, slot + 1]):
            left = fold_group(semiring, rules, group, cells, previous)
            parent = cell + peek(rules.targets, group) * LANES
            total = add_product(semiring, load(cells, parent), left, right)
            store(cells, parent, reduced(semiring, total))


@inline
def _meet(
    semiring: Any, chart: Chart, hook: int, slot: int, splits: Interval, total: Vector
) -> Vector:
    for split in range(*splits):
        place = ((split - 1) * chart.hook_stride + hook) * LANES
        prefetch(chart.hooks, place + _AHEAD * LANES)
        right = load(chart.siblings, sibling_at(chart, slot, split))
        total = add_product(semiring, total, load(chart.hooks, place), right)
    return total


@step
def complete_hooks(
    semiring: Any, chart: Chart, rules: BinaryRules, width: int, blocked: Interval
) -> None:
    """The cubic part: each hook meets its right child at every split."""
    cells, cell, last = chart.cells, cell_at(chart, width), len(rules.hook_parents) - 1
    for hook in range(last + 1):
        if not peek(chart.alive, hook):
            continue
        prefetch(cells, cell + peek(rules.hook_parents, min(hook + _AHEAD, last)) * LANES)
        slot, total = peek(rules.hook_slots, hook), splat(cells, semiring.zero)
        splits = Interval(1, 2)
        if hook < rules.phrasal_hook_count:
            splits = Interval(blocked.stop, width)
            if blocked.start < blocked.stop:
                total = load(chart.block_sums, (width % BLOCK * chart.hook_stride + hook) * LANES)
                total = _meet(semiring, chart, hook, slot, Interval(1, blocked.start), total)
        total = _meet(semiring, chart, hook, slot, splits, total)
        parent = cell + peek(rules.hook_parents, hook) * LANES
        store(cells, parent, reduced(semiring, plus(semiring, total, load(cells, parent))))


@step
def read_span_scores(semiring: Any, chart: Chart, inputs: Inputs, tile: int, width: int) -> None:
    label_count = inputs.span_scores.shape[3]
    clear(chart.span_scores, 0, label_count + 1, semiring.one)
    for lane in range(LANES):
        sentence, first = span_of(chart, tile, lane)
        if first + width <= inputs.lengths[sentence]:
            for label in range(label_count):
                score = inputs.span_scores[sentence, first, first + width - 1, label]
                poke(chart.span_scores, (label + 1) * LANES + lane, score)


@step
def apply_span_scores(semiring: Any, chart: Chart, inputs: Inputs, tile: int, width: int) -> None:
    """Applies the span mask and the span scores to the items from before unary rules."""
    cells, cell = chart.cells, cell_at(chart, width)
    if inputs.span_scores.size:
        read_span_scores(semiring, chart, inputs, tile, width)
        for symbol in range(chart.symbol_count):
            item, score = load(cells, cell + symbol * LANES), span_score_of(chart, inputs, symbol)
            store(cells, cell + symbol * LANES, times(semiring, item, score))
    if inputs.span_mask.size:
        for lane in range(LANES):
            sentence, first = span_of(chart, tile, lane)
            if not is_open(inputs, sentence, first, width):
                for symbol in range(chart.symbol_count):
                    poke(cells, cell + symbol * LANES + lane, semiring.zero)


@step
def apply_unaries(
    semiring: Any, chart: Chart, inputs: Inputs, unary: UnaryRules, width: int
) -> None:
    """The rounds of `grammar.closure`. The members' scores before them go to the last columns."""
    cells, cell = chart.cells, cell_at(chart, width)
    before, stage = cell + chart.symbol_count * LANES, min(width - 1, 1)
    for round_index in range(unary.rounds):
        for member in range(len(unary.members)):
            item = load(cells, cell + peek(unary.members, member) * LANES)
            store(chart.members, member * LANES, item)
            if round_index == 0:
                store(cells, before + member * LANES, item)
        changed = 0
        for group in range(unary.sections[stage], unary.sections[stage + 1]):
            total = splat(cells, semiring.zero)
            for entry in range(peek(unary.offsets, group), peek(unary.offsets, group + 1)):
                child = load(chart.members, peek(unary.children, entry) * LANES)
                total = add_product(semiring, total, child, peek(unary.weights, entry))
            member = peek(unary.parents, group)
            symbol = peek(unary.members, member)
            if inputs.span_scores.size:
                total = times(semiring, total, span_score_of(chart, inputs, symbol))
            total = reduced(semiring, plus(semiring, total, load(cells, before + member * LANES)))
            changed |= lanes_unlike(total, load(chart.members, member * LANES))
            store(cells, cell + symbol * LANES, total)
        if not changed:
            break


@step
def fold_hooks(
    semiring: Any, chart: Chart, rules: BinaryRules, width: int, array: Floats, cell: int
) -> None:
    """Folds a finished cell, at offset `cell` of `array`, into the hooks of its width."""
    stage, row = min(width - 1, 1), (width - 1) * chart.hook_stride * LANES
    if width == 1:
        clear(chart.hooks, 0, chart.hook_stride, semiring.zero)
        for hook in range(len(chart.alive)):
            chart.alive[hook] = 0
    last = rules.lexical_count
    for group in range(rules.sections[stage, last], rules.sections[stage, last + 1]):
        folded, hook = fold_group(semiring, rules, group, array, cell), peek(rules.targets, group)
        store(chart.hooks, row + hook * LANES, folded)
        poke(chart.alive, hook, peek(chart.alive, hook) | lanes_unlike(folded, semiring.zero))


@inline
def offer_rights(semiring: Any, chart: Chart, rules: BinaryRules, tile: int, width: int) -> None:
    cell = cell_at(chart, width)
    for slot in range(0 if width == 1 else rules.lexical_count, len(rules.rights)):
        right = right_at(chart, rules, width, slot, tile * LANES)
        store(chart.rights, right, load(chart.cells, cell + peek(rules.rights, slot) * LANES))
        if not has_cell(chart, tile + 1, width):
            # A load for the last spans of this width reaches into a cell that is never filled.
            clear(chart.rights, right + LANES, 1, semiring.zero)


@step
def publish(semiring: Any, chart: Chart, rules: BinaryRules, tile: int, width: int) -> None:
    """Offers a finished cell to wider ones, as right child and as left child."""
    offer_rights(semiring, chart, rules, tile, width)
    if has_cell(chart, tile, width + 1):
        fold_hooks(semiring, chart, rules, width, chart.cells, cell_at(chart, width))


@inline
def has_cell(chart: Chart, tile: int, width: int) -> bool:
    return tile * LANES // chart.sentence_count + width <= chart.size


@inline
def stored_at(chart: Chart, tile: int, width: int) -> int:
    return (peek(chart.tile_offsets, tile) + width - 1) * chart.columns * LANES


@inline
def build(
    semiring: Any, chart: Chart, inputs: Inputs, rules: BinaryRules, tile: int, width: int
) -> None:
    """Adds to a cleared cell its words, or all that binary rules make. Nothing is scaled."""
    if width == 1:
        put_words(chart, inputs, tile)
    else:
        if width >= NARROWEST and width % BLOCK == 0:
            sum_block(semiring, chart, rules, tile, width)
        gather_siblings(chart, rules, tile, width, blocked_splits(chart, width))
        attach_words(semiring, chart, rules, width)
        complete_hooks(semiring, chart, rules, width, blocked_splits(chart, width))
