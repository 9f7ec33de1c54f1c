"""Simulated arrays, skies, gain errors and noise."""
