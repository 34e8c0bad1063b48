"""Flags and messages, a file per command."""
