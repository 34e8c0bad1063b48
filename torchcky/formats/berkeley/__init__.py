"""The Berkeley Parser's text dump."""
