"""Bytes in and bytes out: compression, encodings, line endings and safe replacement."""
