"""Expressions as users write them, and taking in data."""
