"""Trees of a user's own n-ary rules, found by brute force. It shares no code with the package.

A grammar is a dict from (parent, children) to a weight, with words in lower case and symbols in
upper case. A tree is its bracketed text.
"""

import math
import random
from functools import cache
from itertools import combinations, pairwise, product

SYMBOLS, WORDS = "SABC", "xy"


def random_rules(seed, cyclic):
    """N-ary and mixed rules. Unary cycles, if there are any, converge."""
    generator, rules = random.Random(seed), {}
    for parent in SYMBOLS:
        rules[parent, (generator.choice(WORDS),)] = generator.uniform(0.1, 2)
        for _ in range(3):
            children = generator.choices(SYMBOLS + WORDS, k=generator.choice([2, 2, 3, 4]))
            rules[parent, tuple(children)] = generator.uniform(0.1, 2)
    for _ in range(4):
        if cyclic:
            parent, child = generator.choices(SYMBOLS, k=2)
        else:
            parent, child = sorted(generator.sample(SYMBOLS, 2), key=SYMBOLS.index)
        rules[parent, (child,)] = generator.uniform(0.05, 0.24)
    return dict(generator.sample(sorted(rules.items()), len(rules)))


def as_text(rules):
    quoted = {word: repr(word) for word in WORDS}
    lines = [
        f"{parent} -> {' '.join(map(quoted.get, children, children))} [{weight}]"
        for (parent, children), weight in rules.items()
    ]
    return "\n".join(["%start S", *lines])


def _cuts(children, words):
    """Each way to give the children a run of the words."""
    for cuts in combinations(range(1, len(words)), len(children) - 1):
        runs = [words[start:end] for start, end in pairwise([0, *cuts, len(words)])]
        yield list(zip(children, runs, strict=True))


def _is_unary(children):
    return len(children) == 1 and children[0] in SYMBOLS


def trees(rules, words, most=None):
    """All (weight, tree), best first; or just the `most` best, which also ends under a cycle."""

    @cache
    def cell(run):
        found = {item: [] for item in SYMBOLS + WORDS} | {run: [(1.0, run)]}
        for (parent, children), weight in rules.items():
            if children == (run,):
                found[parent].append((weight, f"({parent} {run})"))
            for parts in _cuts(children, run) if len(children) > 1 else ():
                for chosen in product(*[cell(part)[child] for child, part in parts]):
                    weights, texts = zip(*chosen, strict=True)
                    found[parent].append(
                        (weight * math.prod(weights), f"({parent} {' '.join(texts)})")
                    )
        plain, previous = found, None
        while found != previous:
            previous, found = found, {item: list(listed) for item, listed in plain.items()}
            for (parent, children), weight in rules.items():
                for below, text in previous[children[0]] if _is_unary(children) else ():
                    found[parent].append((weight * below, f"({parent} {text})"))
            found = {item: sorted(listed, reverse=True)[:most] for item, listed in found.items()}
        return found

    return cell(words)["S"]


def total(rules, words, rounds=200):
    """The summed weight of the trees with at most `rounds` unary links in a row."""

    @cache
    def cell(run):
        plain = dict.fromkeys(SYMBOLS + WORDS, 0) | {run: 1}
        for (parent, children), weight in rules.items():
            plain[parent] += weight * (children == (run,))
            for parts in _cuts(children, run) if len(children) > 1 else ():
                plain[parent] += weight * math.prod(cell(part)[child] for child, part in parts)
        found = plain
        unary = [(rule, weight) for rule, weight in rules.items() if _is_unary(rule[1])]
        for _ in range(rounds):
            previous, found = found, dict(plain)
            for (parent, (child,)), weight in unary:
                found[parent] += weight * previous[child]
        return found

    return cell(words)["S"]


def count(rules, words):
    """The number of trees, which is endless if longer chains keep adding to it."""
    ones = dict.fromkeys(rules, 1)
    fewer, more = (total(ones, words, rounds * len(SYMBOLS)) for rounds in (1, 3))
    return fewer if fewer == more else math.inf


def rescore(rules, tree):
    """The weight of a `torchcky.Tree`, rule by rule."""
    children = tuple(child if isinstance(child, str) else child.label for child in tree.children)
    below = [rescore(rules, child) for child in tree.children if not isinstance(child, str)]
    return rules[tree.label, children] * math.prod(below)
