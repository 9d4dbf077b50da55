"""Conjugacy rules. Each looks at a block's whole Markov blanket and gives its full conditional, or None."""

from ppl.compiler.rules import discrete, gaussian, kronecker, scalar, states, wishart

# Importing these modules registers their rules.
__all__ = ["discrete", "gaussian", "kronecker", "scalar", "states", "wishart"]
