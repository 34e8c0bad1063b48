"""The sum that `device.blocks` describes, with every entry of every term spelled out."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcky.backends.device.transfer import Download
from torchcky.backends.torch.products import CACHED_SCORES
from torchcky.backends.torch.semirings import add_at, finite
from torchcky.grammar.arrays import Integers
from torchcky.search.coarse_to_fine.torch.blocks import Blocks, Sums

_SCORES_PER_ENTRY = 24


class Weighing(NamedTuple):
    """What turns scores into posteriors on the way down."""

    of_items: Tensor
    """[rank]: the posteriors so far."""
    threshold: float
    """A term counts only if its source's posterior is over this."""
    results: Tensor
    """[target]: where the targets' posteriors go."""


class _Chunk(NamedTuple):
    """Some targets' scores laid end to end as slots, and the products that are summed into them."""

    owners: Tensor
    """[slot]: its target."""
    substates: Tensor
    """[slot]"""
    slots: Tensor
    """[product]"""
    terms: Tensor
    """[product]"""
    entries: Tensor
    """[product]"""


class Summer:
    def __init__(self, blocks: Blocks, sums: Sums, work: int) -> None:
        self._blocks, self._sums = blocks, sums
        self._most_products = max(work // _SCORES_PER_ENTRY, 1)
        if blocks.weights.is_cpu:
            self._most_products = min(self._most_products, CACHED_SCORES)

    def add(self, scores: Tensor, targets: slice, weighing: Weighing | None, store: bool) -> None:
        """Sums the targets' terms, and with `store` adds them to the targets' scores."""
        for chunk in self._chunks(targets):
            products = self._products(scores, chunk)
            if weighing is not None:
                posteriors = weighing.of_items[self._sums.sources[chunk.terms]]
                products.masked_fill_(posteriors <= weighing.threshold, -math.inf)
            peaks = finite(_peaks(products, chunk))
            shares = products.sub_(peaks[chunk.slots]).exp_()
            totals = add_at(torch.zeros_like(peaks), chunk.slots, shares).log_().add_(peaks)
            if store:
                places = self._sums.places[chunk.owners] + chunk.substates
                scores[places] = totals = torch.logaddexp(totals, scores[places])
            if weighing is not None:
                partners = scores[self._sums.partners[chunk.owners] + chunk.substates]
                add_at(weighing.results, chunk.owners, (totals + partners).exp_())

    def maximise(self, scores: Tensor, targets: slice, choices: Tensor) -> None:
        """Stores the targets' best products, and in `choices` [2, place] their term and entry."""
        for chunk in self._chunks(targets):
            products = self._products(scores, chunk)
            places = self._sums.places[chunk.owners] + chunk.substates
            scores[places] = peaks = _peaks(products, chunk)
            if count := len(products):
                numbers = torch.arange(count, dtype=torch.int32, device=scores.device)
                numbers.masked_fill_(products < peaks[chunk.slots], count - 1)
                first = numbers.new_full(peaks.shape, count - 1)
                first.scatter_reduce_(0, chunk.slots, numbers, "amin")
                choices[:, places] = torch.stack([chunk.terms[first], chunk.entries[first]]).int()

    def _products(self, scores: Tensor, chunk: _Chunk) -> Tensor:
        _, ones, others = self._blocks.parts
        products = scores[self._sums.ones[chunk.terms] + ones[chunk.entries]]
        products += scores[self._sums.others[chunk.terms] + others[chunk.entries]]
        return products.add_(self._blocks.weights[chunk.entries])

    def _chunks(self, targets: slice) -> Iterator[_Chunk]:
        sums, blocks, start = self._sums, self._blocks, targets.start
        counts = self._counts[:, : targets.stop + 1]
        load = counts[0, start:] + counts[2, start:]
        while start < targets.stop:
            limit = load[start - targets.start] + self._most_products
            stop = targets.start + int(np.searchsorted(load, limit, "right")) - 1
            part = slice(start, max(stop, start + 1))
            slot_count, term_count, product_count = (
                counts[:, part.stop] - counts[:, start]
            ).tolist()
            sizes = sums.sizes[part]
            owners, substates = _expand(torch.zeros_like(sizes), sizes, slot_count)
            of_terms, terms = _expand(sums.firsts[part], sums.ends[part], term_count)
            of_products, entries = _expand(*self._entries(terms, sizes[of_terms]), product_count)
            slots = (sizes.cumsum(0) - sizes)[of_terms][of_products] + blocks.parts[0][entries]
            yield _Chunk(owners + start, substates, slots, terms[of_products], entries)
            start = part.stop

    def _entries(self, terms: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """Where the entries of some terms begin and end, given their targets' sizes."""
        rows = self._sums.rows[terms]
        return self._blocks.offsets[rows], self._blocks.offsets[rows + sizes]

    @cached_property
    def _counts(self) -> Integers:
        """[3, target + 1]: the slots, terms and products before each target, for the host."""
        sums = self._sums
        term_counts = sums.ends - sums.firsts
        of_terms, terms = _expand(sums.firsts, sums.ends, None)
        firsts, ends = self._entries(terms, sums.sizes[of_terms])
        term_offsets = pad(term_counts.cumsum(0), (1, 0))
        product_offsets = pad((ends - firsts).cumsum(0), (1, 0))[term_offsets]
        counts = torch.stack([pad(sums.sizes.cumsum(0), (1, 0)), term_offsets, product_offsets])
        return Download(counts).wait()[0]


def _peaks(products: Tensor, chunk: _Chunk) -> Tensor:
    peaks = products.new_full(chunk.owners.shape, -math.inf)
    return peaks.scatter_reduce_(0, chunk.slots, products, "amax")


def _expand(firsts: Tensor, ends: Tensor, total: int | None) -> tuple[Tensor, Tensor]:
    """`arrays.expand_runs` on a device. Without the `total` length the host must wait for it."""
    sizes = ends - firsts
    runs = torch.repeat_interleave(sizes, output_size=total)
    return runs, torch.arange(len(runs), device=runs.device) + (ends - sizes.cumsum(0))[runs]
