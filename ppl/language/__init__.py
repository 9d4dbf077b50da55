"""Expressions, the graph under them, and taking in data."""
