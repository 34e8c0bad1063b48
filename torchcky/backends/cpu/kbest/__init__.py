"""The k best trees of a whole Viterbi chart."""
