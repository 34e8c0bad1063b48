"""Differentiable distributions over trees."""
