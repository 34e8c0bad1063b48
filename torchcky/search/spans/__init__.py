"""Trees from a neural model's scores for spans and tags, with no grammar."""
