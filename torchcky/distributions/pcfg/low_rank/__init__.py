"""`LowRankPCFG`: the rule tensor is a sum of outer products, and is never built."""
