"""Symbols, rule arrays, lexicon, unary closure and projection."""
