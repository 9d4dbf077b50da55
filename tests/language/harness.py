"""Running one function twice: on expressions, and on NumPy's arrays."""

import numpy as np
from hypothesis import settings
from numpy.testing import assert_allclose

import ppl
from ppl.graph.node import evaluate

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=8)


def unknown_like(model, name, value):
    whole = value.dtype.kind == "i"
    law = ppl.DiscreteUniform(min(value.min(), 0), value.max()) if whole else ppl.Flat()
    return model.random(name, law, shape=value.shape)


def check(function, *arrays, random=None):
    """`random` lists the arguments that are unknowns, all by default. The others are replaceable data."""
    model, arrays = ppl.Model(), [np.asarray(array) for array in arrays]
    random = range(len(arrays)) if random is None else random
    inputs = [
        unknown_like(model, f"x{i}", array) if i in random else model.data(f"x{i}", array)
        for i, array in enumerate(arrays)
    ]
    values = {inputs[i].node: arrays[i].reshape(1, -1).astype(float) for i in random}
    found, expected = function(*inputs), function(*arrays)
    pairs = zip(found, expected, strict=True) if isinstance(expected, tuple | list) else [(found, expected)]
    for ours, theirs in pairs:
        assert ours.shape == np.shape(theirs)
        result = evaluate([ours.node], values)[0].reshape(ours.shape)
        assert_allclose(result, np.asarray(theirs, dtype=float), rtol=1e-9, atol=1e-12)
