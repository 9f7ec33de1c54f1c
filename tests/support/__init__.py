"""Helpers of the tests. They use NumPy and casacore, and as little of daskcal as they can."""
