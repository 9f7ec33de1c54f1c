"""Solving for gains and applying them."""
