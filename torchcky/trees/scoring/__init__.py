"""Labelled bracket scores, by our rules or by EVALB's."""
