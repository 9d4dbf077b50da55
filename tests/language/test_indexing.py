import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import ppl
from tests.language.harness import SEEDED, check

SHAPES = arrays.array_shapes(min_dims=1, max_dims=4, max_side=4)
MANY = settings(SEEDED, max_examples=100)


def numbered(shape):
    return np.arange(np.prod(shape)).reshape(shape) + 0.5


@MANY
@given(shape=SHAPES, data=st.data())
def test_basic_indexing(shape, data):
    key = data.draw(arrays.basic_indices(shape, allow_newaxis=True))
    check(lambda x: x[key], numbered(shape))


@MANY
@given(shape=SHAPES, data=st.data())
def test_masks(shape, data):
    start = data.draw(st.integers(0, len(shape) - 1))
    mask = data.draw(arrays.arrays(bool, shape[start : start + data.draw(st.integers(1, 2))]))
    check(lambda x: x[(*[slice(None)] * start, mask)], numbered(shape))


@MANY
@given(shape=SHAPES, data=st.data())
def test_known_and_random_indexes_among_slices(shape, data):
    dims = data.draw(arrays.mutually_broadcastable_shapes(num_shapes=len(shape), max_dims=2, max_side=2))
    indexes = [
        data.draw(arrays.arrays(np.int64, each, elements=st.integers(-n, n - 1)))
        for n, each in zip(shape, dims.input_shapes, strict=True)
    ]
    others = [
        data.draw(st.sampled_from(["index", "index", slice(None), slice(None, None, -2), 0])) for _ in shape
    ]
    gap = data.draw(st.integers(0, len(shape)))
    skipped, filler = data.draw(st.sampled_from([(0, []), (0, [None]), (1, [...])]))

    def pick(x, *chosen):
        key = [index if other == "index" else other for index, other in zip(chosen, others, strict=True)]
        return x[(*key[:gap], *filler, *key[gap + skipped :])]

    check(pick, numbered(shape), *indexes, random=data.draw(st.sets(st.integers(0, len(shape)), min_size=1)))


@pytest.mark.parametrize(
    "regime", [lambda c: c * 1, lambda c: np.where(c, 1, 0), lambda c: c.astype(int), lambda c: 1 - c]
)
def test_a_comparison_made_a_number_picks_a_regime(regime):
    check(lambda mu, cut: mu[regime(np.arange(5) > cut)], [3.0, 7.0], 2.5)


def test_lists_and_whole_floats_index():
    check(lambda x, z: (x[[2, 0]], x[[]], x[[z, 1]], x[z + 1], x[[True, False, True]]), numbered(3), 1)
    assert ppl.array([5, 6, 7])[pd.Series([2.0, 0.0])].value.tolist() == [7, 5]


def test_a_random_index_out_of_range_has_density_zero():
    model = ppl.Model()
    z = model.random("z", ppl.Poisson(1))
    model.factor("f", ppl.array([0.0, 1.0])[z])
    assert [model.log_density({"z": z}) for z in range(3)] == [-1, 0, -np.inf]


def test_columns_and_labels_by_name():
    model = ppl.Model()
    frame = model.data("frame", pd.DataFrame({"a": [1, 2], "b": [3.0, 4.0]}))
    beta = model.random("beta", ppl.Flat(), labels=["level", "slope"])
    model.factor("f", frame["b"] * beta["slope"] + frame[["b", "a"]] @ beta)
    assert model.log_density({"beta": [1, 10]}) == 70 + 7 + 30
    reordered = model.with_data({"frame": pd.DataFrame({"b": [5.0], "a": [1]})})
    assert reordered.log_density({"beta": [1, 10]}) == 50 + 5 + 10
    with pytest.raises(ppl.ModelError, match=r"'c' is not .*\['a', 'b'\]"):
        frame["c"]
