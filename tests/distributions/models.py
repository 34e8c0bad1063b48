"""Small models of each kind, each with an enumeration of its derivations as the oracle."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import NamedTuple

import torch

import torchcky
from tests.support.grammars import WORDS, random_grammar, random_sentences
from torchcky.trees.tree import Tree

PARAMETERS = ("binary_weights", "unary_weights", "lexicon_weights")


class Derivation(NamedTuple):
    shown: tuple
    """The trees and words that are left once helpers are removed."""
    terms: tuple
    """(input, index) for each score that it uses."""
    nodes: tuple
    """(first, last, label index) for each node that is shown."""


@dataclass
class Model:
    inputs: list
    lengths: list
    build: Callable
    """From inputs to the distribution."""
    derive: Callable
    """From a row to its derivations."""
    expand: Callable = lambda *inputs: inputs
    """From inputs to the tensors that the derivations' terms index."""

    def __call__(self):
        return self.build(*self.inputs)

    def requiring_grad(self):
        return replace(self, inputs=[each.clone().requires_grad_() for each in self.inputs])

    def to(self, dtype):
        return replace(self, inputs=[each.to(dtype) for each in self.inputs])

    def enumerate(self, row):
        """The derivations that are possible, and their scores [derivation]."""
        tensors = [each.double() for each in self.expand(*self.inputs)]
        places = torch.arange(sum(each.numel() for each in tensors))
        places = places.split([each.numel() for each in tensors])
        places = [
            each.view(tensor.shape).numpy() for each, tensor in zip(places, tensors, strict=True)
        ]
        flat = torch.cat([*(each.flatten() for each in tensors), torch.zeros(1)])
        derivations = self.derive(row)
        used = [[int(places[which][index]) for which, index in each.terms] for each in derivations]
        size = max(map(len, used), default=0)
        table = torch.tensor([each + [-1] * (size - len(each)) for each in used], dtype=torch.int64)
        scores = flat[table.view(len(used), size)].sum(1)
        possible = scores > -torch.inf
        return [each for each, ok in zip(derivations, possible, strict=True) if ok], scores[
            possible
        ]


def noise(seed, *shapes, absent=0.0):
    generator = torch.Generator().manual_seed(seed)
    return [
        torch.randn(shape, generator=generator, dtype=torch.float64).masked_fill(
            torch.rand(shape, generator=generator) < absent, -torch.inf
        )
        for shape in shapes
    ]


def _node(label, first, last, terms, children, index=None):
    shown = tuple(tree for child in children for tree in child.shown)
    return Derivation(
        (Tree(label, shown),) if label else shown,
        (*terms, *(term for child in children for term in child.terms)),
        (
            *([(first, last, index)] if label else []),
            *(n for child in children for n in child.nodes),
        ),
    )


def _word(text):
    return Derivation((text,), (), ())


def span_crf(seed=0, labels=2, absent=0.0, lengths=(4, 1, 3, 2)):
    size = max(lengths)
    shape = (len(lengths), size, size, *([labels] if labels else []))

    @cache
    def spans(row, first, last):
        below = [[_word(str(first))]] if first == last else []
        for split in range(first, last):
            below += product(spans(row, first, split), spans(row, split + 1, last))
        return [
            _node(
                str(label), first, last, [(0, (row, first, last, label)[: len(shape)])], pair, label
            )
            for label in range(labels or 1)
            for pair in below
        ]

    return Model(
        noise(seed, shape, absent=absent),
        list(lengths),
        lambda scores, **options: torchcky.SpanCRF(scores, lengths, **options),
        lambda row: spans(row, 0, lengths[row] - 1),
    )


def dense(seed=0, shared=False, absent=0.0, scored=False, lengths=(4, 1, 3, 2), sizes=(2, 2)):
    count, size, rows = sizes[0], max(lengths), () if shared else (len(lengths),)
    symbols = sum(sizes)
    shapes = [(len(lengths), size, sizes[1]), (*rows, count, symbols, symbols), (*rows, count)]
    shapes += [(len(lengths), size, size, symbols)] * scored

    @cache
    def spans(row, first, last, symbol):
        gate = [(3, (row, first, last, symbol))] * scored
        if (first == last) != (symbol >= count):
            return []
        if first == last:
            terms = [(0, (row, first, symbol - count)), *gate]
            return [_node(str(symbol), first, last, terms, [_word(str(first))], symbol)]
        return [
            _node(str(symbol), first, last, [(1, (row, symbol, left, right)), *gate], pair, symbol)
            for split, left, right in product(range(first, last), range(symbols), range(symbols))
            for pair in product(spans(row, first, split, left), spans(row, split + 1, last, right))
        ]

    def build(terms, rules, roots, span_scores=None, **options):
        return torchcky.DensePCFG(terms, rules, roots, lengths, span_scores=span_scores, **options)

    def expand(terms, rules, roots, *others):
        return terms, rules.expand(len(terms), -1, -1, -1), roots.expand(len(terms), -1), *others

    def derive(row):
        return [
            each._replace(terms=(*each.terms, (2, (row, root))))
            for root in range(count)
            for each in spans(row, 0, lengths[row] - 1, root)
        ]

    return Model(noise(seed, *shapes, absent=absent), list(lengths), build, derive, expand)


def full_rules(parents, lefts, rights):
    terms = (
        parents[..., None, None, :] + lefts[..., None, :, None, :] + rights[..., None, None, :, :]
    )
    absent = terms.amax(-1, keepdim=True) == -torch.inf
    return terms.masked_fill(absent, 0).logsumexp(-1).masked_fill(absent[..., 0], -torch.inf)


def low_rank(seed=0, absent=0.0, lengths=(4, 1, 3, 2), sizes=(2, 2)):
    """The parents and the right children are shared, and the left children are not."""
    whole = dense(seed, lengths=lengths, sizes=sizes)
    terms, _, roots = whole.inputs
    shapes = (sizes[0], 3), (len(lengths), sum(sizes), 3), (sum(sizes), 3)
    return replace(
        whole,
        inputs=[terms, *noise(seed + 1, *shapes, absent=absent), roots],
        build=lambda *inputs, **options: torchcky.LowRankPCFG(*inputs, lengths, **options),
        expand=lambda terms, *others: (terms, full_rules(*others[:3]), others[3]),
    )


def independent(seed=0, absent=0.0, lengths=(4, 1, 3, 2), sizes=(2, 2)):
    """A low-rank grammar without parents. Only the right children are shared."""
    whole = dense(seed, lengths=lengths, sizes=sizes)
    terms, _, roots = whole.inputs
    shapes = (len(lengths), sum(sizes), sizes[0]), (sum(sizes), sizes[0])

    def build(terms, *others, **options):
        return torchcky.LowRankPCFG(terms, None, *others, lengths, **options)

    def expand(terms, lefts, rights, roots):
        return terms, lefts.mT[..., None] + rights.T[:, None], roots

    inputs = [terms, *noise(seed + 1, *shapes, absent=absent), roots]
    return replace(whole, inputs=inputs, build=build, expand=expand)


def sparse(seed=0, scored=False, hidden=False, lengths=(3, 1, 2, 3), **options):
    """If `hidden`, one symbol is a helper and two share a label."""
    grammar = random_grammar(seed, symbols=4, binary=7, unary=4, cyclic=False)
    if hidden:
        grammar = replace(grammar, labels=("S", "", "A", "A"))
    parser, lexicon = torchcky.Parser(grammar, **options).double(), grammar.lexicon
    sentences = random_sentences(seed, lengths)

    @cache
    def spans(row, first, last, symbol):
        ways = []
        entry = WORDS.index(sentences[row][first])
        for item in range(*lexicon.offsets[entry : entry + 2]):
            if first == last and lexicon.tags[lexicon.item_tags[item]] == symbol:
                ways.append(((2, item), [_word(sentences[row][first])]))
        for rule, (parent, child) in enumerate(grammar.unary.tolist()):
            if parent == symbol:
                ways += [((1, rule), [each]) for each in spans(row, first, last, child)]
        for rule, (parent, left, right) in enumerate(grammar.binary.tolist()):
            for split in range(first, last) if parent == symbol else ():
                pairs = product(spans(row, first, split, left), spans(row, split + 1, last, right))
                ways += [((0, rule), pair) for pair in pairs]
        label = grammar.labels[symbol]
        index = parser.labels.index(label) if label else None
        gate = [(3, (row, first, last, index))] if scored and label else []
        return [_node(label, first, last, [term, *gate], below, index) for term, below in ways]

    def build(binary, unary, lexical, span_scores=None, **options):
        weights = dict(zip(PARAMETERS, (binary, unary, lexical), strict=True))
        return torch.func.functional_call(parser, weights, (sentences, span_scores), options)

    inputs = [getattr(parser, name).detach().clone() for name in PARAMETERS]
    inputs += noise(seed, (len(lengths), *[max(lengths)] * 2, len(parser.labels))) * scored
    return Model(inputs, list(lengths), build, lambda row: spans(row, 0, lengths[row] - 1, 0))


MODELS = {
    "spans": span_crf,
    "spans-unlabelled": lambda: span_crf(1, labels=0, lengths=(5, 1, 3)),
    "spans-masked": lambda: span_crf(2, absent=0.25),
    "dense": dense,
    "dense-long": lambda: dense(1, lengths=(6, 5), sizes=(1, 1)),
    "dense-shared-scored": lambda: dense(2, shared=True, scored=True),
    "dense-absent-rules": lambda: dense(4, absent=0.2),
    "low-rank": low_rank,
    "low-rank-absent-factors": lambda: low_rank(1, absent=0.4),
    "independent-children": lambda: independent(3, absent=0.15),
    "parser": lambda: sparse(7),
    "parser-scored": lambda: sparse(17, scored=True),
    "parser-hidden-symbols": lambda: sparse(11, scored=True, hidden=True),
    "parser-torch-backend": lambda: sparse(7, scored=True, backend="torch"),
}
KINDS = ("spans-masked", "dense-absent-rules", "low-rank", "parser-scored")
"""One model of each class."""


@cache
def model(name):
    return MODELS[name]()
