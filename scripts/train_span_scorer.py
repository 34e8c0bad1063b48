"""Trains a small neural span scorer on a treebank through `torchcky.SpanCRF`.

A tenth of the trees is held out, and scored at the end by labelled F1.
"""

import random
from collections import Counter
from pathlib import Path
from typing import Any

import click
import torch
from torch import nn
from torch.nn.utils.rnn import pack_sequence, pad_packed_sequence

from torchcky import SpanCRF, Tree
from torchcky.trees.normalise import normalise
from torchcky.trees.scoring.brackets import corpus_f1
from torchcky.trees.tree import fold, preorder
from torchcky.trees.treebank.reader import read_trees

EMPTY, TAG, JOIN = "@", "TAG", "+"


def to_binary(tree: Tree) -> Tree:
    """One label a span: unary chains are joined, tags dropped, and long rules split by `EMPTY`."""

    def convert(node: Tree, children: list[Any]) -> Tree:
        if len(children) == 1 and isinstance(children[0], str):
            return Tree(EMPTY, children)
        left, *others = (Tree(EMPTY, [x]) if isinstance(x, str) else x for x in children)
        for right in others:
            left = Tree(EMPTY, [left, right])
        label = node.label if left.label == EMPTY else node.label + JOIN + left.label
        return Tree(label, left.children)

    return fold(tree, convert)


def from_binary(tree: Tree) -> Tree:
    def convert(node: Tree, children: list[Any]) -> list[Tree]:
        is_word = isinstance(children[0], str)
        trees = [Tree(TAG, children)] if is_word else children[0] + children[1]
        for label in reversed(node.label.split(JOIN)):
            trees = trees if label == EMPTY else [Tree(label, trees)]
        return trees

    trees = fold(tree, convert)
    return trees[0] if trees[0].label == "ROOT" and len(trees) == 1 else Tree("ROOT", trees)


class SpanScorer(nn.Module):
    """An LSTM reads the words, and a span is scored from the states at its two ends."""

    def __init__(self, words: list[str], labels: list[str], size: int = 64) -> None:
        super().__init__()
        self.index, self.labels = {word: place for place, word in enumerate(words, 1)}, labels
        self.embedding = nn.Embedding(len(words) + 1, size)
        self.lstm = nn.LSTM(size, size, bidirectional=True)
        self.as_first, self.as_last = nn.Linear(2 * size, size), nn.Linear(2 * size, size)
        self.to_labels = nn.Linear(size, len(labels))

    def forward(self, sentences: list[list[str]]) -> SpanCRF:
        numbers = [[self.index.get(word.lower(), 0) for word in words] for words in sentences]
        vectors = [self.embedding(torch.tensor(each)) for each in numbers]
        packed, _ = self.lstm(pack_sequence(vectors, enforce_sorted=False))
        states, lengths = pad_packed_sequence(packed, batch_first=True)
        spans = self.as_first(states)[:, :, None] + self.as_last(states)[:, None]
        return SpanCRF(self.to_labels(spans.relu()), lengths, labels=self.labels, words=sentences)


@click.command(help=__doc__)
@click.argument("treebank", type=click.Path(exists=True, path_type=Path))
@click.option("--steps", type=click.IntRange(min=1), default=1000, show_default=True)
@click.option("--batch-size", type=click.IntRange(min=1), default=16, show_default=True)
@click.option("--seed", default=0, show_default=True)
def main(treebank: Path, steps: int, batch_size: int, seed: int) -> None:
    random.seed(seed)
    torch.manual_seed(seed)
    trees = [tree for tree in map(normalise, read_trees(treebank)) if tree]
    trees = [tree for tree in trees if len(tree.leaves()) <= 30]
    if len(trees) < 2:
        raise click.UsageError(f"{treebank} needs two trees of up to 30 words.")
    held_out, training = trees[::10], [to_binary(t) for i, t in enumerate(trees) if i % 10]
    counts = Counter(word.lower() for tree in training for word in tree.leaves())
    labels = {node.label for tree in training for node in preorder(tree) if isinstance(node, Tree)}
    model = SpanScorer([word for word, count in counts.items() if count > 1], sorted(labels))
    optimiser = torch.optim.Adam(model.parameters(), lr=0.01)
    for step in range(1, steps + 1):
        batch = random.sample(training, min(batch_size, len(training)))
        distribution = model([tree.leaves() for tree in batch])
        loss = -distribution.log_prob(batch).sum() / distribution.lengths.sum()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        if step in (1, steps) or step % 50 == 0:
            click.echo(f"step {step}: loss {loss.item():.3f}")
    predicted: list[Tree] = []
    with torch.inference_mode():
        for first in range(0, len(held_out), batch_size):
            sentences = [tree.leaves() for tree in held_out[first : first + batch_size]]
            predicted += map(from_binary, model(sentences).mbr)
    click.echo(f"held-out F1 {corpus_f1(held_out, predicted):.2f}")


if __name__ == "__main__":
    main()
