"""The measurement operator and the imaging methods."""
