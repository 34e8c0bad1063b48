import numpy as np
import pytest

from tests.train.latent.samples import MIXED, treebank_of
from torchcky.train.latent.substates import merge, merging_losses, split, unsplit


def split_twice():
    treebank, random = treebank_of(MIXED), np.random.default_rng(0)
    once = split(treebank, unsplit(treebank), 0.5, random)
    return treebank, once, split(treebank, once, 0.5, random)


def test_margins_are_the_sums_of_the_blocks():
    treebank, _, member = split_twice()
    losses = np.random.default_rng(1).random((len(member.substates), 4))
    for counts in (member.counts, merge(treebank, member, losses, 0.5).counts):
        for rule in range(len(treebank.rules)):
            block = counts.layout.view(counts.blocks, rule)
            for axis, others in enumerate([(1, 2), (0, 2), (0, 1)]):
                margin = counts.margins[rule, axis, : block.shape[axis]]
                np.testing.assert_allclose(margin, block.sum(others), rtol=1e-5)


def test_merging_every_pair_undoes_a_split():
    treebank, before, member = split_twice()
    after = merge(treebank, member, np.zeros((len(member.substates), 4)), 1.0)
    assert after.substates.tolist() == before.substates.tolist()
    np.testing.assert_allclose(after.counts.blocks, before.counts.blocks, rtol=1e-5)
    np.testing.assert_allclose(after.counts.words, before.counts.words, rtol=1e-5)


def test_the_pairs_with_the_greatest_losses_stay_split():
    treebank, _, member = split_twice()
    noun = treebank.symbols.index("N")
    losses = np.zeros((len(member.substates), 4))
    losses[noun, 1] = 1
    pairs = (member.substates // 2).sum()
    after = merge(treebank, member, losses, (pairs - 0.5) / pairs)
    assert np.flatnonzero(after.substates > 2).tolist() == [noun]
    assert after.ancestors[:, noun, :3].tolist() == [[0, 0, 0], [0, 1, 1], [0, 1, 2]]


def test_a_merging_loss_is_the_log_ratio_of_likelihoods():
    inside, outside, shares = np.array([[[0.8, 0.2]], [[1.2, 0.2]], [[0.25, 0.75]]], np.float32)
    losses = merging_losses(np.array([0]), np.array([2]), shares, inside, outside)
    assert losses[0, 0] == pytest.approx(-np.log((0.25 * 0.8 + 0.75 * 0.2) * 1.4))
