"""The outside pass over a whole chart: the inside pass, transposed and in reverse."""
