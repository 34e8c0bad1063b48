"""Which charts to fill under which masks, and how to read trees off them."""
