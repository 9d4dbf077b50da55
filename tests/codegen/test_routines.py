import ctypes
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_ndtr

from ppl.codegen.routines import Assignment, Density, Function, Memory
from ppl.errors import ModelError
from ppl.graph.algebra import add_all, concat, part, scatter, scatter_max, take, total
from ppl.graph.callback import python_call
from ppl.graph.calls import STREAM, Structure, call
from ppl.graph.functions import ONE, ZERO, exp, log
from ppl.graph.gradient import gradients
from ppl.graph.loops import loop
from ppl.graph.matrices import inverse, log_determinant, matmul
from ppl.graph.node import constant, evaluate, substitute, variable
from ppl.kernels.calls import FAILED, OK
from ppl.kernels.native import Floats, Ints, kernel
from ppl.kernels.stream import new_stream, uniform
from tests.graph.cases import CASES, built
from tests.graph.programs import Program


def new_memory(seed=0):
    return Memory(new_stream(np.random.default_rng(seed)))


def run(binding):
    return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(binding.address)(binding.table.ctypes.data)


def logit(rows, seed=0, name="beta"):
    rng = np.random.default_rng(seed)
    design, outcome = rng.normal(size=(3, rows)), rng.integers(2, size=rows)
    beta = variable(3, name)
    index = matmul(constant(design), beta, rows, 3, 1, True)
    value = total(constant(outcome) * index - index.apply("softplus")) - rng.random() * total(beta**2)
    return Density(beta, value, *gradients({value: ONE}, [beta]))


@kernel
def uniforms(stream: Ints, count: int, where: Ints, scale: Floats, work: Floats, out: Floats) -> None:
    for i in range(count):
        work[i] = uniform(stream)
    for i in range(count):
        out[where[i]] = scale[0] * work[i]


def draw(scale, size):
    return call(uniforms, size, STREAM, size, Structure(np.arange(size)[::-1]), scale, work=size)


@pytest.mark.parametrize("name", CASES)
def test_each_operation(name):
    variables, node, reference, values = built(name)
    (result,) = Function(variables, [node])(*(value[None] for value in values))
    assert_allclose(result[0], reference(*values), rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("size", [1, 32])
def test_infinities_and_nan_pass_through_as_in_numpy(size):
    a, b = variable(size, "a"), variable(size, "b")
    names = ["add", "multiply", "weigh", "maximum", "minimum", "less", "equal", "and", "logaddexp", "power"]
    nodes = [a.apply(name, b) for name in names] + [a.apply("where", b, 3.0)]
    nodes += [
        a.apply(name) for name in ("exp", "log", "log1p", "softplus", "expit", "sign", "floor", "shift")
    ]
    extremes = [-np.inf, -2.5, 0.0, 1.0, np.inf, np.nan]
    values = [np.repeat(grid.reshape(-1, 1), size, axis=1) for grid in np.meshgrid(extremes, extremes)]
    expected = evaluate(nodes, dict(zip([a, b], values, strict=True)))
    for node, result, wanted in zip(nodes, Function([a, b], nodes)(*values), expected, strict=True):
        assert_allclose(result, wanted, rtol=1e-13, err_msg=node.op)


@pytest.mark.parametrize("seed", range(25))
def test_random_programs_equal_numpy(seed):
    program = Program(seed)
    chosen = sorted(program.rng.choice(len(program.nodes), 12))
    draws = [np.stack([value, 0.5 * value]) for value in program.values[:-1]] + [program.values[-1][None]]
    results = Function(program.variables, [program.nodes[i] for i in chosen])(*draws)
    for row in range(2):
        expected = program.run([d[row % len(d)] for d in draws])
        for i, result in zip(chosen, results, strict=True):
            assert_allclose(result[row], expected[i], rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("seed", range(25, 40))
def test_random_densities_and_gradients(seed):
    program, memory = Program(seed, steps=25), new_memory()
    value, reference = program.objective()
    point, x = program.variables[seed % 4], program.values[seed % 4]
    (gradient,) = gradients({value: ONE}, [point])
    known = dict(zip(program.variables, program.values, strict=True))
    for other in set(known) - {point}:
        memory[other][:] = known[other]
    target = Density(point, value, gradient).bind(memory, moves=True)
    density, slopes = target.log_density_and_gradient(x)
    assert_allclose([density, target.log_density(x)], reference(program.values), rtol=1e-9)
    expected = evaluate([gradient], {node: array[None] for node, array in known.items()})[0][0]
    assert_allclose(slopes, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("seed", range(40, 50))
def test_random_assignments_use_the_old_values(seed):
    program, memory = Program(seed, steps=15), new_memory()
    chosen = {x: program.pick(1, x.size) for x in program.variables}
    binding = Assignment({x: program.nodes[i] for x, i in chosen.items()}).bind(memory)
    for x, value in zip(program.variables, program.values, strict=True):
        memory[x][:] = value
    assert run(binding) == OK
    for x, i in chosen.items():
        assert_allclose(memory[x], np.resize(program.run(program.values)[i], x.size), rtol=1e-9, atol=1e-11)


def test_swapping_and_shifting_in_place():
    a, b, c, memory = variable(20, "a"), variable(20, "b"), variable(20, "c"), new_memory()
    memory[a][:], memory[c][:] = np.arange(20), np.arange(20)
    assert run(Assignment({a: b, b: a, c: concat([part(c, 19, 1), part(c, 0, 19)])}).bind(memory)) == OK
    assert_array_equal(
        [memory[a], memory[b], memory[c]], [np.zeros(20), np.arange(20), np.roll(np.arange(20), 1)]
    )


@pytest.mark.parametrize("size", [1, 50])
@pytest.mark.parametrize("bad", [0.0, -1.0])
def test_a_value_that_is_not_finite_fails_the_step(size, bad):
    x, y, memory = variable(size, "x"), variable(size, "y"), new_memory()
    memory[x][:] = 2.0
    checked = Assignment({y: log(x)}).bind(memory)
    assert run(checked) == OK
    memory[x][-1] = bad
    assert (run(checked), run(Assignment({y: log(x)}, check=False).bind(memory))) == (FAILED, OK)


@pytest.mark.parametrize("size", [17, 992, 2500])
@pytest.mark.parametrize(
    ("name", "reference"),
    [("log", np.log), ("softplus", lambda x: np.logaddexp(0, x)), ("log_ndtr", log_ndtr)],
)
def test_sums_of_logarithms_in_a_density(size, name, reference):
    x, rng = variable(size, "x"), np.random.default_rng(size)
    density = Density(x, total(x.apply(name)))
    target = density.bind(new_memory(), False)
    assert "compound" in density.source
    fills = [5e-324, 1e-310, 1e-300, 1e-9, 1.0, 2 - 1e-15, 40.0, 1e150]
    points = [*np.outer(fills, np.ones(size)), *(rng.lognormal(size=(3, size)) ** [[0.1], [1], [20]])]
    points += [] if name == "log" else [*np.negative(points), 5 * rng.normal(size=size)]
    assert_allclose(target.log_density(np.array(points)), reference(points).sum(axis=1), 1e-13, 1e-15 * size)
    for extreme in (0.0, -1.0, np.inf, -np.inf, np.nan):
        point = np.r_[np.full(size - 1, 0.5), extreme]
        with np.errstate(all="ignore"):
            expected = reference(point).sum()
        invalid = target.counts["invalid"]
        assert_allclose(target.log_density(point), expected if expected < np.inf else -np.inf, rtol=1e-13)
        assert target.counts["invalid"] - invalid == (not expected < np.inf)


def test_a_tiny_sum_under_a_logarithm_keeps_its_relative_accuracy():
    x = variable(30, "x")
    target = Density(x, log(total(x.apply("softplus")))).bind(new_memory(), False)
    assert_allclose(target.log_density(np.full(30, -100.0)), np.log(30) - 100, rtol=1e-14)


def test_a_matrix_that_is_not_definite_gives_nan():
    a = variable(4, "a")
    results = Function([a], [log_determinant(a, 2), inverse(a, 2, True)])([[1, 2, 2, 1], [2, 1, 0, 2]])
    assert all(np.isnan(result).all() for result in results)


def test_random_indices_out_of_range_give_nan():
    x, z = variable(3, "x"), variable(6, "z")
    nodes = [take(x, z), take(x, take(z, 5)), scatter(z + 1.0, z, 3), scatter_max(z + 1.0, z, 3)]
    taken, single, summed, largest = Function([x, z], nodes)(
        [[4, 5, 6]], [[2, 0, 0, 2, 2, 0], [1, -1, 3, np.nan, 1e300, -np.inf]]
    )
    assert_array_equal(taken, [[6, 4, 4, 6, 6, 4], [5, *[np.nan] * 5]])
    assert_array_equal(single, [[4], [np.nan]])
    assert_array_equal([summed[0], largest[0]], [[3, 0, 9], [1, -np.inf, 3]])
    assert np.isnan(summed[1]).any() and np.isnan(largest[1]).any()


def test_draws_follow_the_stream_and_differ_from_each_other():
    x, y, memory = variable(5, "x"), variable(5, "y"), new_memory()
    generator = np.random.SFC64()
    generator.state = generator.state | {"state": {"state": memory.stream.view(np.uint64).copy()}}
    assert run(Assignment({x: draw(constant(2.0), 5), y: draw(ONE, 5)}).bind(memory)) == OK
    expected = np.random.Generator(generator).random(10)
    assert_allclose([*memory[x][::-1] / 2, *memory[y][::-1]], expected, atol=1e-15)


def test_a_recursion_draws_afresh_in_each_step_and_for_each_row():
    first, state = variable(1, "first"), variable(1, "state")
    function = Function([first], loop(4, {state: first}, {}, [draw(state, 1)]))
    (paths,) = function(np.ones((3, 1)), rng=np.random.default_rng(1))
    assert len(np.unique((paths[:, 1:] / paths[:, :-1]).round(9))) == 12
    assert_array_equal(paths, function(np.ones((3, 1)), rng=np.random.default_rng(1))[0])


def test_unread_states_are_dropped():
    x, kept, dead, item = variable(30, "x"), variable(1, "kept"), variable(1, "dead"), variable(1, "item")
    path, _ = loop(30, {kept: ZERO, dead: ONE}, {item: x}, [kept + item, (dead + kept).apply("sin")])
    function = Function([x], [take(path, 30)])
    assert "sin" not in function.source
    assert function([np.arange(30)])[0].item() == 435


def test_nested_recursions():
    x = variable(6, "x")
    outer, row, inner, item = (
        variable(1, "outer"),
        variable(3, "row"),
        variable(1, "inner"),
        variable(1, "item"),
    )
    (steps,) = loop(3, {inner: outer}, {item: row}, [(inner * take(x, 0) + item * outer).apply("sin")])
    value = total(loop(2, {outer: take(x, 1)}, {row: x}, [take(steps, 3)])[0])
    nodes, points = [value, *gradients({value: ONE}, [x])], np.random.default_rng(0).normal(size=(3, 6))
    for result, expected in zip(Function([x], nodes)(points), evaluate(nodes, {x: points}), strict=True):
        assert_allclose(result, expected, rtol=1e-11)


def test_a_recursion_unrolled_in_python():
    point, data = variable(3, "point"), np.random.default_rng(0).normal(size=1000)

    def density(mean, weight, persistence, log):
        variance, value = weight, 0.0
        for y in data.tolist():
            value = value - 0.5 * (log(variance) + (y - mean) ** 2 / variance)
            variance = 0.3 + weight * (y - mean) ** 2 + persistence * variance
        return value

    value, x = density(*(take(point, i) for i in range(3)), log), np.array([0.1, 0.2, 0.6])
    target = Density(point, value, *gradients({value: ONE}, [point])).bind(new_memory(), False)
    result, slopes = target.log_density_and_gradient(x)
    assert_allclose(result, density(*x, np.log), rtol=1e-12)
    assert_allclose(slopes, [density(*(x + 1e-20j * e), np.log).imag * 1e20 for e in np.eye(3)], rtol=1e-9)


def test_a_python_loop_over_many_groups():
    rng, point = np.random.default_rng(0), variable(2, "point")
    groups = rng.normal(size=(600, 6))
    value = add_all(log(total(exp(take(point, 0) * constant(x)) + take(point, 1))) for x in groups)
    target = Density(point, value, *gradients({value: ONE}, [point])).bind(new_memory(), False)
    result, slopes = target.log_density_and_gradient(np.array([0.3, 0.5]))
    terms = np.exp(0.3 * groups)
    sums = (terms + 0.5).sum(axis=1)
    assert_allclose(result, np.log(sums).sum(), rtol=1e-12)
    assert_allclose(slopes, [((groups * terms).sum(axis=1) / sums).sum(), (6 / sums).sum()], rtol=1e-11)


def test_source_holds_no_data_sizes_or_names():
    source = logit(753).source
    assert source == logit(1201, seed=1, name="import os").source
    assert source == logit(2 * 992, seed=2).source and "753" not in source


def test_work_of_one_length_shares_a_loop():
    x, data = variable(100, "x"), constant(np.arange(100))
    nodes = [total(exp(x) * data), total(log(x + data)), take(x, np.arange(100)[::-1]) * x]
    source = Function([x], nodes).source
    assert source.count("for i in") == 1 and "work" not in source


def test_scratch_is_reused_and_data_is_not_copied():
    rows = 200_000
    x, node = variable(1, "x"), constant(np.linspace(0, 1, rows))
    for _ in range(10):
        node = (node + x).apply("tanh")
        node = node - total(node) / rows
    density = Density(x, total(node**2))
    density.bind(new_memory(), False)
    tracemalloc.start()
    memory = new_memory()
    targets = [density.bind(memory, False) for _ in range(3)]
    used = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert used < 2.5 * 8 * rows
    assert_allclose(targets[0].log_density([0.5]), substitute([total(node**2)], {x: constant(0.5)})[0].number)


def test_functions_refuse_wrong_inputs():
    x, y = variable(2, "x"), variable(1, "y")
    with pytest.raises(ValueError, match="leave out"):
        Function([x], [x + y])
    function = Function([x, y], [x + y, constant([])])
    for arrays in [
        (np.ones((3, 2)), np.ones((2, 1))),
        (np.ones((3, 1)), np.ones((3, 1))),
        (np.ones(2), [[1]]),
    ]:
        with pytest.raises(ValueError, match="needs the shape"):
            function(*arrays)
    assert [result.shape for result in function(np.ones((0, 2)), [[1]])] == [(0, 2), (0, 0)]


@pytest.mark.parametrize("vectorised", [False, True])
def test_python_densities(vectorised):
    shapes, point, shift, memory = [], variable(2, "point"), variable(1, "shift"), new_memory()

    def function(x):
        shapes.append(x.shape)
        return -(x**2).sum(axis=-1)

    memory[shift][0] = 1.0
    value = python_call(function, point + shift, vectorised) + total(point)
    target = Density(point, value).bind(memory, False)
    assert_allclose(target.log_density(np.array([[0, 1], [2, 3], [0, 0]])), [-4, -20, -2])
    assert shapes == ([(3, 2)] if vectorised else [(2,)] * 3)
    assert_allclose(target.log_density_and_gradient(np.array([1.0, 2.0]))[1], [-3, -5], rtol=1e-6)


def test_python_exceptions_reach_the_caller():
    x, y = variable(2, "x"), variable(1, "y")
    value = python_call(lambda x: 1 // 0, x, False)
    target = Density(x, value).bind(new_memory(), False)
    with pytest.raises(ZeroDivisionError):
        target.log_density(np.zeros((5, 2)))
    assert target.counts["densities"] == 1
    binding = Assignment({y: value.apply("less", 0)}, check=False).bind(new_memory())
    assert run(binding) == FAILED and isinstance(binding.error, ZeroDivisionError)
    with pytest.raises(ZeroDivisionError):
        Function([x], [value])(np.zeros((2, 2)))
    with pytest.raises(ModelError, match="one number for each point"):
        Function([x], [python_call(np.square, x, False)])(np.zeros((2, 2)))
