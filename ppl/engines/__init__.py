"""Samplers that see only a log density, its gradient and its bounds."""
