"""Training the head of a neural model on a treebank."""
