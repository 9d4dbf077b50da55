"""Econometric models written in the public language of ppl."""
