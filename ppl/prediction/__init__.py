"""Simulating a model forward: from its prior, on new rows, and into the future."""
