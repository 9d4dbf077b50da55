"""Marginal likelihoods, and the choice between models."""
