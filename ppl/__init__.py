"""Bayesian econometrics: write the model, and a compiler derives the sampler."""
