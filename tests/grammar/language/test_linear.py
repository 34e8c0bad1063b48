import numpy as np
import pytest

from torchcky.grammar.language.linear import DivergenceError, Links, closure, merged, spread


def random_links(size, count, seed):
    """The links out of each node weigh 0.9."""
    random = np.random.default_rng(seed)
    targets, sources = random.integers(size, size=(2, count))
    weights = random.uniform(size=count)
    weights *= 0.9 / np.bincount(sources, weights)[sources]
    return merged(size, Links(targets, sources, weights))


@pytest.mark.parametrize(("size", "count"), [(1, 1), (5, 0), (20, 60), (300, 500), (200, 4000)])
def test_the_steps_solve_the_system_and_keep_zeros_exact(size, count):
    links = random_links(size, count, size)
    matrix = np.eye(size)
    matrix[links.targets, links.sources] -= links.weights
    steps = closure(size, links)
    for values in np.eye(size)[:20]:
        found, expected = spread(steps, values), np.linalg.solve(matrix, values)
        np.testing.assert_allclose(found, expected, atol=1e-13)
        assert not found[abs(expected) < 1e-200].any()


def test_a_long_chain_takes_few_steps_and_keeps_its_tiny_sums():
    nodes = np.arange(3000)
    steps = closure(3000, Links(nodes[1:], nodes[:-1], np.full(2999, 0.9)))
    np.testing.assert_allclose(spread(steps, 1.0 * (nodes == 0)), 0.9**nodes, rtol=1e-11)
    assert len(steps) < 40


@pytest.mark.parametrize("size", [2, 500])
def test_a_ring_of_weight_one_diverges(size):
    nodes = np.arange(size)
    with pytest.raises(DivergenceError):
        closure(size, Links(nodes, np.roll(nodes, 1), np.ones(size)))


def test_a_heavy_loop_among_many_nodes_is_named():
    nodes = np.arange(100)
    with pytest.raises(DivergenceError) as caught:
        closure(100, Links(nodes, nodes, np.where(nodes == 57, 1.5, 0.5)))
    assert caught.value.node == 57
