"""A grammar as a probability distribution over sentences."""
