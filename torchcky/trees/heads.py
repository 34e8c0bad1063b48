"""Which child of an English phrase is its head, after the table in Collins's thesis (1999)."""

from collections.abc import Sequence

from torchcky.trees.labels import category

_FIRST, _LAST = "first", "last"

# Each category's searches, in order. Within a search, `A|B` finds the nearest of either, and
# `A B` finds the nearest A or, if there is none, the nearest B.
_NOMINAL = (
    (_LAST, "NN|NNP|NNPS|NNS|NX|NML|POS|JJR"),
    (_FIRST, "NP"),
    (_LAST, "$|ADJP|PRN CD JJ|JJS|RB|QP"),
)
_SEARCHES = {
    "ADJP": ((_FIRST, "NNS QP NN $ ADVP JJ VBN VBG ADJP JJR NP JJS DT FW RBR RBS SBAR RB"),),
    "ADVP": ((_LAST, "RB RBR RBS FW ADVP TO CD JJR JJ IN NP JJS NN"),),
    "CONJP": ((_LAST, "CC RB IN"),),
    "FRAG": ((_LAST, ""),),
    "LST": ((_LAST, "LS :"),),
    "NAC": ((_FIRST, "NN NNS NNP NNPS NP NAC EX $ CD QP PRP VBG JJ JJS JJR ADJP FW"),),
    "NML": _NOMINAL,
    "NP": _NOMINAL,
    "NX": _NOMINAL,
    "PP": ((_LAST, "IN TO VBG VBN RP FW"), (_FIRST, "PP")),
    "PRT": ((_LAST, "RP"),),
    "QP": ((_FIRST, "$ IN NNS NN JJ RB DT CD QP JJR JJS"),),
    "RRC": ((_LAST, "VP NP ADVP ADJP PP"),),
    "S": ((_FIRST, "TO IN VP S SBAR ADJP UCP NP"),),
    "SBAR": ((_FIRST, "WHNP WHPP WHADVP WHADJP IN DT S SQ SINV SBAR FRAG"),),
    "SBARQ": ((_FIRST, "SQ S SINV SBARQ FRAG"),),
    "SINV": ((_FIRST, "VBZ VBD VBP VB MD VP S SINV ADJP NP"),),
    "SQ": ((_FIRST, "VBZ VBD VBP VB MD VP SQ"),),
    "UCP": ((_LAST, ""),),
    "VP": ((_FIRST, "TO VBD VBN MD VBZ VB VBG VBP VP ADJP NN NNS NP"),),
    "WHADJP": ((_FIRST, "CC WRB JJ ADJP"),),
    "WHADVP": ((_LAST, "CC WRB"),),
    "WHNP": ((_FIRST, "WDT WP WP$ WHADJP WHPP WHNP"),),
    "WHPP": ((_LAST, "IN TO FW"),),
}
_PUNCTUATION = frozenset({",", ".", ":", "``", "''", "-LRB-", "-RRB-", "-LSB-", "-RSB-", "HYPH"})


def head_child(label: str, children: Sequence[str]) -> int:
    """The head's place among the labels of some children.

    Where no search finds one, it is the nearest child that is not punctuation, from the side of
    the last search. A category that is not listed looks from the left.
    """
    label, children = category(label), list(map(category, children))
    places = range(len(children))
    for side, wanted in _SEARCHES.get(label, ()):
        places = range(len(children))[:: 1 if side == _FIRST else -1]
        for choice in wanted.split():
            labels = choice.split("|")
            for place in places:
                if children[place] in labels:
                    return place
    return next((place for place in places if children[place] not in _PUNCTUATION), places[0])
