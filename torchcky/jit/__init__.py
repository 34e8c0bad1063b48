"""The Numba toolkit: compiling, caching, vectors, memory, threads. It knows nothing of parsing."""
