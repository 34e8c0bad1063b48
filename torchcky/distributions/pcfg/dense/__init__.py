"""`DensePCFG`: any nonterminal may rewrite as any two symbols."""
