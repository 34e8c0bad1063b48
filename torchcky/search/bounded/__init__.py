"""Iterative CKY and A*: exact searches that prune by upper bounds on outside scores."""
