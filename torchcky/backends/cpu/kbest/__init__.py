"""The k best trees of a dense Viterbi chart."""
