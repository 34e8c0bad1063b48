"""What the stand-ins for benepar share: its names for models, and a spaCy component."""
