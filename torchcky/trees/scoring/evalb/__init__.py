"""Scoring as Sekine and Collins's EVALB does it, with its quirks but for trees of any real size."""
