"""A pretrained encoder and a head that give span and tag scores."""
