"""The recurrences in plain torch, for any device."""
