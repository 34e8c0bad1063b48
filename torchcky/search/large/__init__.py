"""Very large grammars: a few sentences at a time take the part that their words can derive."""
