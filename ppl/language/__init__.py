"""Expressions as users write them, and taking in data."""

from ppl.language import elementwise, linalg, reductions

# Importing these modules registers their NumPy functions.
__all__ = ["elementwise", "linalg", "reductions"]
