"""Grammar files and checkpoints."""
