"""The E-step on any torch device: matmuls over the nodes that share a height and a rule."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchcky.train.latent.expectation import Expectation, Sampling, Weights
from torchcky.train.latent.folds import Fold


def _sample(inside: Tensor, outside: Tensor, grain: float, phases: Tensor) -> Tensor:
    """The outside scores [node, substate] that `Sampling` leaves. `phases` is [node, 1]."""
    posteriors = inside * outside
    is_small = posteriors <= grain
    grains = (phases + (posteriors * is_small).cumsum(dim=1) / grain).floor()
    is_kept = grains.diff(dim=1, prepend=torch.zeros_like(phases)) > 0
    return torch.where(
        is_small, torch.where(is_kept & (posteriors > 0), grain / inside, 0), outside
    )


def _groups(fold: Fold, weights: Weights) -> Iterator[tuple[slice, slice, list[int]]]:
    """For each group: its phrases, its block's place, and that block's shape."""
    bounds, offsets = fold.groups.tolist(), weights.layout.offsets.tolist()
    shapes = weights.layout.shapes.tolist()
    for group, rule in enumerate(fold.phrases[fold.groups[:-1], 0].tolist()):
        yield slice(*bounds[group : group + 2]), slice(*offsets[rule : rule + 2]), shapes[rule]


@torch.inference_mode()
def expect(fold: Fold, weights: Weights, sampling: Sampling, device: str) -> Expectation:
    def tensor(array: object) -> Tensor:
        return torch.as_tensor(array, device=device)

    groups, leaf_count = list(_groups(fold, weights)), len(fold.leaves)
    blocks, (_, lefts, rights) = tensor(weights.blocks), tensor(fold.phrases).T
    inside = blocks.new_zeros(len(fold.symbols) + 1, weights.words.shape[1])
    scales = blocks.new_ones(len(inside), 1)
    outside, counts = torch.zeros_like(inside), torch.zeros_like(blocks)
    phrase_inside, phrase_outside = inside[leaf_count:], outside[leaf_count:]
    phrase_scales, phases = scales[leaf_count:], tensor(sampling.phases)[:, None]

    words = tensor(weights.words)[tensor(fold.leaves)]
    scales[:leaf_count] = words.sum(dim=1, keepdim=True)
    inside[:leaf_count] = words / scales[:leaf_count]
    inside[-1, 0] = 1
    for phrases, block, (parent_size, left_size, right_size) in groups:
        left, right = inside[lefts[phrases], :left_size], inside[rights[phrases], :right_size]
        pairs = (left[:, :, None] * right[:, None, :]).flatten(1)
        parent = pairs @ blocks[block].view(parent_size, -1).T
        phrase_scales[phrases] = parent.sum(dim=1, keepdim=True)
        phrase_inside[phrases, :parent_size] = parent / phrase_scales[phrases]

    outside[tensor(fold.roots), 0] = 1
    for phrases, block, (parent_size, left_size, right_size) in reversed(groups):
        left, right = inside[lefts[phrases], :left_size], inside[rights[phrases], :right_size]
        parent = _sample(
            phrase_inside[phrases], phrase_outside[phrases], sampling.grain, phases[phrases]
        )
        parent = parent[:, :parent_size] / phrase_scales[phrases]
        pairs = (left[:, :, None] * right[:, None, :]).flatten(1)
        counts[block].view(parent_size, -1).addmm_(parent.T, pairs)
        above = (parent @ blocks[block].view(parent_size, -1)).view(-1, left_size, right_size)
        outside[lefts[phrases], :left_size] = (above @ right[:, :, None])[:, :, 0]
        outside[rights[phrases], :right_size] = (left[:, None, :] @ above)[:, 0]

    inside_array, outside_array, count_array, logs = (
        values.cpu().numpy() for values in (inside, outside, counts * blocks, scales.log())
    )
    return Expectation(inside_array, outside_array, count_array, float(logs.sum(dtype="float64")))
