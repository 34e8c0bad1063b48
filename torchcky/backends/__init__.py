"""Filling a chart, behind one small protocol."""
