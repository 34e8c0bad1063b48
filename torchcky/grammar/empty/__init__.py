"""Rules with an empty right-hand side: removing them exactly, and showing them again."""
