"""Scoring as Sekine and Collins's EVALB does it, with its quirks and without its size limits."""
