"""A small grammar with tags, unary chains and brackets, and one of its sentences."""

GRAMMAR = """
ROOT -> S [1]
S -> NP VP STOP [0.6] | NP VP [0.2] | VP [0.2]
NP -> DT NN [0.6] | NN [0.2] | OPEN NN CLOSE [0.2]
VP -> VB NP [0.5] | VB [0.5]
DT -> 'The' [0.5] | 'the' [0.5]
NN -> 'owl' [0.5] | 'mice' [0.5]
VB -> 'hunts' [0.5] | 'Hunt' [0.5]
OPEN -> '[' [1]
CLOSE -> ']' [1]
STOP -> '.' [1]
"""
TEXT = "The owl hunts the mice."
TREE = "(S (NP (DT The) (NN owl)) (VP (VB hunts) (NP (DT the) (NN mice))) (STOP .))"
