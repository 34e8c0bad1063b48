"""Streams of sentences: reading, ordering, resuming, Dask."""
