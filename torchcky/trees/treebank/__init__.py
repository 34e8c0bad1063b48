"""Reading treebanks as they are published, each by the conventions that its file shows."""
