"""The one reader of text grammars with a rule to a line, NLTK's among them.

Each stage decides from the whole file: `lines` sets comments aside, `outline` cuts each rule at its
arrow, `layout` finds how words and weights are marked, `scanning` reads right-hand sides by that,
`names` says what each name stands for, and `weights` what the numbers are. `listing` takes one file
through these, and `reading` makes a grammar of one or two.
"""
