"""The block protocol on any torch device."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch

from torchcky.backends.device.scheduling import memory_budget, run_parts, work_within, working_on
from torchcky.backends.device.transfer import Download, placement_for
from torchcky.backends.protocol import Resources
from torchcky.backends.torch.steps import Steps
from torchcky.grammar.arrays import Booleans, Floats, Integers
from torchcky.grammar.latent.hierarchy import Hierarchy
from torchcky.search.coarse_to_fine.forest import (
    EDGES_PER_WORD,
    ITEMS_PER_WORD,
    NO_ITEM,
    Forest,
    Words,
)
from torchcky.search.coarse_to_fine.torch.blocks import Blocks, ScorePlaces
from torchcky.search.coarse_to_fine.torch.forests import join_forests, some_forests, some_words
from torchcky.search.coarse_to_fine.torch.seeding import Seeder, unsplit_tables
from torchcky.search.coarse_to_fine.torch.summing import Summer, Weighing

_Result = TypeVar("_Result")

_SCORE_BYTES = 4
# Each item of the unsplit chart has a score, a mass, a number and a flag.
_CHART_BYTES = 13
_EDGE_BYTES = 128
# Forests are about this much smaller than their limits, which a large batch averages out.
_USUAL_SLACK = 8


class TorchBlocks:
    """Works on float32 log scores, which need no scaling."""

    threads = 1
    _steps_type = Steps
    _summer_type = Summer

    def __init__(self, hierarchy: Hierarchy, resources: Resources, scaled: bool = True) -> None:
        self._hierarchy, self._resources = hierarchy, resources
        self._placement = placement_for(replace(resources, double=False))
        self.batch_words = 512 if self._placement.device.type == "cpu" else 16384
        self._blocks: dict[int, Blocks] = {}
        self._mean_substates = max(int(level.substates.mean()) for level in hierarchy.levels)

    def footprint(self, length: int, sentences: int) -> int:
        """An estimate. A batch for which the device has no memory after all is halved."""
        charts = _CHART_BYTES * len(self._hierarchy.labels) * length * (length + 1)
        item_bytes = _EDGE_BYTES + 2 * _SCORE_BYTES * self._mean_substates
        forests = length * (EDGES_PER_WORD * _EDGE_BYTES + ITEMS_PER_WORD * item_bytes)
        return charts * sentences + forests * -(-sentences // _USUAL_SLACK)

    def seed(self, words: Words, threshold: float) -> Forest:
        def job(backend: TorchBlocks, rows: slice, work: int) -> Forest:
            return backend._seeder(some_words(words, rows), threshold, work)

        return join_forests(self._run(words, job))

    def posteriors(
        self, forest: Forest, level: int, words: Words, threshold: float
    ) -> tuple[Floats, Floats]:
        def job(backend: TorchBlocks, rows: slice, work: int) -> tuple[Floats, Floats]:
            part = some_forests(forest, rows), some_words(words, rows)
            return backend._posteriors(*part, backend._blocks_of(level), threshold, work)

        totals, posteriors = zip(*self._run(words, job), strict=True)
        return np.concatenate(totals), np.concatenate(posteriors)

    def viterbi(self, forest: Forest, level: int, words: Words) -> tuple[Floats, Booleans]:
        def job(backend: TorchBlocks, rows: slice, work: int) -> tuple[Floats, Booleans]:
            part = some_forests(forest, rows), some_words(words, rows)
            return backend._viterbi(*part, backend._blocks_of(level), work)

        totals, chosen = zip(*self._run(words, job), strict=True)
        return np.concatenate(totals), np.concatenate(chosen)

    def _posteriors(
        self, forest: Forest, words: Words, blocks: Blocks, threshold: float, work: int
    ) -> tuple[Floats, Floats]:
        placement = self._placement
        layout = ScorePlaces(forest, words, blocks, placement)
        scores = layout.scores(words, placement, with_outside=True)
        upwards = self._summer_type(blocks, layout.upwards(), work)
        for stage in layout.stages:
            upwards.add(scores, stage, None, store=True)
        totals = scores[layout.roots]
        scores[layout.roots + layout.size] = torch.where(totals > -math.inf, -totals, totals)
        of_items = placement.full([len(forest.items)], 0.0)
        downwards = self._summer_type(blocks, layout.downwards(), work)
        for stage in reversed(layout.stages):
            downwards.add(scores, stage, Weighing(of_items, threshold, of_items), store=True)
        of_edges = placement.full([len(forest.edges)], 0.0)
        edges, weighing = slice(0, len(of_edges)), Weighing(of_items, threshold, of_edges)
        self._summer_type(blocks, layout.edges(), work).add(scores, edges, weighing, store=False)
        found, posteriors = Download(totals, of_edges).wait()
        return _by_sentence(found, forest), posteriors

    def _viterbi(
        self, forest: Forest, words: Words, blocks: Blocks, work: int
    ) -> tuple[Floats, Booleans]:
        layout = ScorePlaces(forest, words, blocks, self._placement)
        scores = layout.scores(words, self._placement, with_outside=False)
        choices = scores.new_zeros((2, len(scores)), dtype=torch.int32)
        upwards = self._summer_type(blocks, layout.upwards(), work)
        for stage in layout.stages:
            upwards.maximise(scores, stage, choices)
        found, best = Download(scores[layout.roots], choices[:, layout.first_inside :]).wait()
        totals, chosen = _by_sentence(found, forest), np.zeros(len(forest.edges), np.bool_)
        # All trees are walked down together, a level at a time.
        items = forest.roots[:-1][totals > -np.inf]
        substates = np.zeros_like(items)
        while len(items):
            edges, entries = best[:, layout.host_places[items] - layout.first_inside + substates]
            chosen[edges] = True
            children = np.stack([forest.edges["left"][edges], forest.edges["right"][edges]])
            present = children != NO_ITEM
            items, substates = children[present], blocks.host_parts[1:, entries][present]
        return totals, chosen

    def _run(
        self, words: Words, job: Callable[["TorchBlocks", slice, int], _Result]
    ) -> list[_Result]:
        """The results of a job on consecutive runs of the sentences: one run, if memory allows."""
        device, results = self._placement.device, []
        budget = memory_budget(device, self._resources) // _SCORE_BYTES

        def start(backend: TorchBlocks, rows: Integers) -> None:
            work = work_within(budget)
            results.append(job(backend, slice(int(rows[0]), int(rows[-1]) + 1), work))

        with working_on(device, self._resources.threads):
            if run_parts([np.arange(len(words.offsets) - 1)], lambda rows: start(self, rows)):
                raise torch.OutOfMemoryError(f"{device} has no room for the forest of one sentence")
        return results

    def _blocks_of(self, level: int) -> Blocks:
        if level not in self._blocks:
            levels, rules = self._hierarchy.levels, self._hierarchy.rules
            self._blocks[level] = Blocks(levels[level], rules, self._placement)
        return self._blocks[level]

    @cached_property
    def _seeder(self) -> Seeder:
        return Seeder(self._steps_type(unsplit_tables(self._hierarchy), "inside", self._placement))


def _by_sentence(totals: Floats, forest: Forest) -> Floats:
    """[sentence], from the totals of the sentences that have a forest."""
    spread = np.full(len(forest.roots) - 1, -np.inf)
    spread[np.diff(forest.roots) > 0] = totals
    return spread
