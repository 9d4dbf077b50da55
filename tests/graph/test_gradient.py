import numpy as np
import pytest
from numpy.testing import assert_allclose

from ppl.graph.algebra import part, take, total
from ppl.graph.callback import python_call
from ppl.graph.functions import ONE, log, where
from ppl.graph.gradient import NotDifferentiableError, gradients
from ppl.graph.loops import loop
from ppl.graph.node import constant, evaluate, variable
from tests.graph.cases import CASES, built
from tests.graph.programs import Program, differences


def check_gradients(objective, reference, variables, values):
    known = {x: value[None] for x, value in zip(variables, values, strict=True)}
    for i, result in enumerate(evaluate(gradients({objective: ONE}, variables), known)):
        expected = differences(lambda x, i=i: reference([*values[:i], x, *values[i + 1 :]]), values[i])
        assert_allclose(result[0], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_each_operation_and_its_adjoint(name):
    variables, node, reference, values = built(name)
    (result,) = evaluate([node], {x: value[None] for x, value in zip(variables, values, strict=True)})
    assert_allclose(result[0], reference(*values), rtol=1e-10, atol=1e-13)
    weights = np.random.default_rng(1).normal(size=node.size)
    if name not in ("shift", "and", "or", "not", "equal"):
        check_gradients(
            total(constant(weights) * node), lambda xs: weights @ reference(*xs), variables, values
        )


@pytest.mark.parametrize("seed", range(30))
def test_random_programs(seed):
    program = Program(seed, steps=25)
    check_gradients(*program.objective(), program.variables, program.values)


def test_a_branch_not_taken_adds_nothing():
    x = variable(2, "x")
    objective = total(where(constant(0).apply("less", x), x**0.5 * log(x), x)) + take(x**0.5, 1)
    (result,) = evaluate(gradients({objective: ONE}, [x]), {x: np.array([[-1.0, 1.0]])})
    assert_allclose(result, [[1.0, 1.5]])


def test_nested_recursions_and_their_second_derivative():
    x = variable(6, "x")
    outer, row, inner, item = (
        variable(1, "outer"),
        variable(3, "row"),
        variable(1, "inner"),
        variable(1, "item"),
    )
    (steps,) = loop(3, {inner: outer}, {item: row}, [(inner * take(x, 0) + item * outer).apply("sin")])
    objective = total(loop(2, {outer: take(x, 1)}, {row: x}, [part(steps, 3, 1)])[0])

    def reference(values):
        (v,), path = values, [values[0][1]]
        for cells in v.reshape(2, 3):
            state = path[-1]
            for cell in cells:
                state = np.sin(state * v[0] + cell * path[-1])
            path.append(state)
        return sum(path)

    value = np.random.default_rng(2).normal(size=6)
    check_gradients(objective, reference, [x], [value])
    slope = take(gradients({objective: ONE}, [x])[0], 0)
    check_gradients(slope, lambda values: evaluate([slope], {x: values[0][None]})[0].item(), [x], [value])


def test_python_has_no_derivative():
    x = variable(2, "x")
    with pytest.raises(NotDifferentiableError):
        gradients({python_call(np.sum, x, False): ONE}, [x])
