"""Trees, brackets, transforms and scoring. Nothing here needs torch or numpy."""
