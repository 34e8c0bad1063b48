"""The outside pass over a dense chart: the inside pass, transposed and in reverse."""
