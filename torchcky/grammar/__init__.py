"""Symbols, rules, the lexicon and unary closure; `latent/` adds substates."""
