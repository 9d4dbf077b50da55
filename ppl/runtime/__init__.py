"""Chains, seeds, progress and interruption."""
