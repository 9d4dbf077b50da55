"""Sweeps built by hand, whose posteriors are known."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.compiler.sweep import WARMING, Assign, Move, Sweep
from ppl.engines.base import Engine
from ppl.graph.algebra import total
from ppl.graph.calls import STREAM, call
from ppl.graph.functions import exp, log
from ppl.graph.gradient import gradients
from ppl.graph.node import constant, variable
from ppl.kernels import stream
from ppl.kernels.native import Floats, Ints, kernel
from ppl.plan import Block

RHO = 0.8
SPREAD = math.sqrt(1 - RHO**2)


@kernel
def standard_normal(state: Ints, out: Floats) -> None:
    out[0] = stream.normal(state)


def noise():
    return call(standard_normal, 1, STREAM)


def exact(name, values, **averages):
    return Assign(values, Block((name,), "normal", True), averages)


def move(engine, point, density, values, location, moves):
    dim = point.size
    return Move(
        engine,
        point,
        density,
        values,
        location,
        Block(tuple(name.details.name for name in values), engine.name, False),
        tuple(f"point{i}" for i in range(dim)),
        np.full(dim, -np.inf),
        np.full(dim, np.inf),
        np.zeros((0, dim)),
        np.zeros(0),
        gradient=lambda: gradients({density: constant(1.0)}, [point])[0],
        moves=moves,
    )


def gibbs(recover=False):
    """A bivariate normal (x, y) with correlation RHO, and z = x + noise."""
    x, y, z = (variable(1, name) for name in "xyz")
    steps = [
        exact("x", {x: RHO * y + SPREAD * noise()}, square=x * x, warming=WARMING),
        exact("y", {y: RHO * x + SPREAD * noise()}),
    ]
    recovery = [exact("z", {z: x + noise()}, square=x * x)] * recover
    records = {"x": x, "y": y} | ({"z": z, "sum": x + y} if recover else {})
    return Sweep(steps, recovery, records, lambda rng: {y: rng.normal(0, 3, 1)})


def within_gibbs(engine):
    """As `gibbs`, but an engine moves log s, where s = exp(y)."""
    x, s, point = variable(1, "x"), variable(1, "secret_name"), variable(1, "point")
    density = -0.5 * (point - RHO * x) ** 2 / SPREAD**2
    steps = [
        exact("x", {x: RHO * log(s) + SPREAD * noise()}),
        move(engine, point, density, {s: exp(point)}, log(s), moves=True),
    ]
    return Sweep(steps, [], {"x": x, "s": s}, lambda rng: {s: rng.lognormal(0, 2, 1)})


def alone(engine, recover=False, on_log_scale=True):
    """Two independent Gamma(3, 1) variables g, and z ~ N(log of their product, 1)."""
    g, z, point = variable(2, "g"), variable(1, "z"), variable(2, "point")
    if on_log_scale:
        step = move(engine, point, total(3 * point - exp(point)), {g: exp(point)}, log(g), moves=False)
    else:
        step = move(engine, point, total(2 * log(point) - point), {g: point}, g, moves=False)
    recovery = [exact("z", {z: total(log(g)) + noise()})] * recover
    records = {"g": g} | ({"z": z} if recover else {})
    return Sweep([step], recovery, records, lambda rng: {g: rng.gamma(3, size=2)})


@dataclass(frozen=True)
class Walk(Engine):
    """A random walk in Python, which calls `hook` before each step."""

    hook: Any = None

    def transition(self, state, target, x, rng):
        if self.hook:
            self.hook()
        proposal = x + rng.standard_normal(len(x))
        return (
            proposal if math.log(rng.random()) < target.log_density(proposal) - target.log_density(x) else x
        )


def assert_same(first, second):
    assert list(first.values) == list(second.values)
    for name, draws in first.values.items():
        np.testing.assert_array_equal(draws, second.values[name])
    np.testing.assert_array_equal(first.weights, second.weights)
