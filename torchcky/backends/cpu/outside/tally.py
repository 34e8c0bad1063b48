"""From the lanes of the outside pass to each sentence's rule counts, and a check of them."""

from torchcky.grammar.arrays import Floats, Integers
from torchcky.jit.compiling import lean_kernel
from torchcky.jit.vectors import LANES, lanes_unlike, load, peek


@lean_kernel
def tally(
    lanes: Floats,
    weights: Floats,
    rules: Integers,
    symbols: Integers,
    negligible: float,
    counts: Floats,
    balances: Floats,
) -> None:
    """Adds `lanes` [entry, lane], times `weights` [entry], to `counts` [sentence, rule].

    `rules` [entry] index into `symbols` [rule, parent and children]. `balances` [symbol, sentence]
    gains each time that a symbol is rewritten, and loses each time that it is produced.
    """
    sentence_count = len(counts)
    for entry in range(len(rules)):
        if not lanes_unlike(load(lanes, entry * LANES), 0):
            continue
        rule = rules[entry]
        for sentence in range(sentence_count):
            count = 0.0
            for lane in range(sentence, LANES, sentence_count):
                count += peek(lanes, entry * LANES + lane)
            count *= weights[entry]
            if count > negligible:
                counts[sentence, rule] += count
                for column, symbol in enumerate(symbols[rule]):
                    balances[symbol, sentence] += -count if column else count
