"""From data as users bring it to the numbers that a model takes."""
