import gc
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ppl.graph.algebra import concat, part, scatter, scatter_max, take, total
from ppl.graph.functions import ONE, exp, log
from ppl.graph.gradient import gradients
from ppl.graph.intervals import interval
from ppl.graph.loops import loop
from ppl.graph.node import constant, evaluate, substitute, variable, walk
from tests.graph.programs import Program


@pytest.mark.parametrize("seed", range(60))
def test_simplified_graphs_equal_numpy(seed):
    program = Program(seed)
    draws = [np.stack([value, 0.5 * value]) for value in program.values]
    results = evaluate(program.nodes, dict(zip(program.variables, draws, strict=True)))
    for row in range(2):
        for result, expected in zip(results, program.run([d[row] for d in draws]), strict=True):
            assert_allclose(result[row % len(result)], expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("seed", range(20))
def test_substituting_every_variable_folds_to_the_value(seed):
    program = Program(seed)
    nodes = program.nodes
    for x, value in zip(program.variables, program.values, strict=True):
        nodes = substitute(nodes, {x: constant(value)})
    for node, expected in zip(nodes, program.run(program.values), strict=True):
        assert_allclose(node.array, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("seed", range(20))
def test_intervals_hold_the_values(seed):
    program = Program(seed)
    for x, value in zip(program.variables, program.values, strict=True):
        x.details.lower, x.details.upper = value.min() - 0.1, value.max() + 0.1
    for node, value in zip(program.nodes, program.run(program.values), strict=True):
        low, high = interval(node)
        assert low - 1e-9 <= value.min() and value.max() <= high + 1e-9


def test_a_conditional_variance_is_known_to_be_positive():
    weight, shocks = variable(1, "weight", lower=0.0), variable(5, "shocks")
    state, item = variable(1, "state"), variable(1, "item")
    assert interval(loop(5, {state: ONE}, {item: shocks}, [weight * state + item**2])[0])[0] == 0
    assert interval(loop(5, {state: ONE}, {item: shocks}, [weight * state + item])[0])[0] == -np.inf


def test_data_is_summed_once():
    mean, data = variable(1, "mean"), constant(np.arange(100.0))
    assert max(node.size for node in walk([total(mean * data + exp(mean) * data**2)])) == 1


def test_logaddexp_of_equal_arguments():
    x = variable(1, "x")
    assert_allclose(evaluate([x.apply("logaddexp", x)], {x: np.array([[1.0]])})[0], np.logaddexp(1, 1))


def test_an_index_that_becomes_a_constant_out_of_range_gives_nan():
    x, z = variable(3, "x"), variable(3, "z")
    (taken,) = substitute([take(x, z)], {z: constant([1, 2, 3])})
    assert_array_equal(evaluate([taken], {x: np.array([[4.0, 5.0, 6.0]])})[0], [[5, 6, np.nan]])


def test_indexing_undoes_joining_and_placing():
    x, y = variable(3, "x"), variable(2, "y")
    assert part(concat([x, y]), 3, 2) is y
    assert part(scatter(y, [4, 5], 9), 4, 2) is y
    assert concat([take(x, 0), take(x, 1), take(x, 2)]) is x


def test_largest_at_each_index():
    x = variable(4, "x")
    (result,) = evaluate([scatter_max(x, [2, 0, 2, 0], 3)], {x: np.array([[1.0, -5.0, 3.0, -7.0]])})
    assert_array_equal(result, [[-5, -np.inf, 3]])


def test_a_recursion_of_no_steps_is_its_start():
    state, item, first = variable(1, "state"), variable(1, "item"), variable(1, "first")
    assert loop(0, {state: first}, {item: constant([])}, [state + item]) == [first]


def test_a_deep_graph_is_walked_and_freed_without_recursion():
    x = variable(1, "x")
    node = early = log(x + 2.0)
    for _ in range(3000):
        node = log(node + 2.0)
    gradients({node: ONE}, [x])
    (value,) = evaluate([node], {x: np.ones((1, 1))})
    assert_allclose(value, np.log(value + 2))
    reference = weakref.ref(early)
    del node, early
    gc.collect()
    assert reference() is None
