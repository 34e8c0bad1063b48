"""The distribution of a `Parser`'s own grammar."""
