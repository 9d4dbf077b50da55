"""The graph under every expression: flat arrays of floats and a few operations on them."""
