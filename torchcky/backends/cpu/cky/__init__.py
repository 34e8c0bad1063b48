"""The grammar loop: every rule over sixteen spans at a time."""
