"""The block protocol in plain torch."""
