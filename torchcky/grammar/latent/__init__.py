"""Grammars whose symbols are split into substates, and their levels of refinement."""
