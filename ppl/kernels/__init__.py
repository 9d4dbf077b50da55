"""Compiled numerics that know no model."""
