"""The cell cross-product: one sentence at a time, over lists of live items."""
