"""Random programs, built twice: as a graph, and as plain NumPy that knows nothing of the graph."""

import numpy as np
from scipy import special

from ppl.graph import algebra, matrices
from ppl.graph.loops import loop
from ppl.graph.node import broadcast, constant, variable

UNARY = [
    (lambda x: -x, np.negative),
    (lambda x: 3.0 * x, lambda x: 3 * x),
    (lambda x: x**2.0, np.square),
    (lambda x: x**3.0, lambda x: x**3),
    (lambda x: (0.3 * x).apply("exp"), lambda x: np.exp(0.3 * x)),
    (lambda x: (x * x + 1).apply("log"), lambda x: np.log(x * x + 1)),
    (lambda x: (x * x + 1) ** -0.5, lambda x: 1 / np.sqrt(x * x + 1)),
    (lambda x: (x * x + 0.5) ** 0.7, lambda x: (x * x + 0.5) ** 0.7),
    (lambda x: x.apply("softplus"), lambda x: np.logaddexp(0, x)),
    (lambda x: x.apply("expit").apply("log"), special.log_expit),
    (lambda x: x.apply("ndtr").apply("log"), special.log_ndtr),
    (lambda x: x.apply("tanh"), np.tanh),
]
BINARY = [
    (lambda a, b: a + b, np.add),
    (lambda a, b: a - b, np.subtract),
    (lambda a, b: a * b, np.multiply),
    (lambda a, b: a / (b**2.0 + 1), lambda a, b: a / (b**2 + 1)),
    (lambda a, b: a.apply("logaddexp", b), np.logaddexp),
    (lambda a, b: a.apply("maximum", b + 0.123), lambda a, b: np.maximum(a, b + 0.123)),
    (
        lambda a, b: a.apply("less", 0.123).apply("where", b, a * 2.0),
        lambda a, b: np.where(a < 0.123, b, a * 2),
    ),
]


class Program:
    """`nodes[i]` should equal `run(values)[i]`. The first nodes are `variables`."""

    def __init__(self, seed, steps=40):
        self.rng = np.random.default_rng(seed)
        self.variables = [variable(size, "x") for size in (1, 3, 8, 37)]
        self.values = [self.rng.normal(size=x.size) for x in self.variables]
        self.nodes, self._formulas = list(self.variables), []
        makers = [self.unary, self.binary] * 3 + [self.data, self.take, self.part, self.total, self.spread]
        makers += [self.scatter, self.concat, self.matmul, self.cumsum, self.recursion]
        for _ in range(steps):
            makers[self.rng.integers(len(makers))](self.pick())

    def run(self, values):
        arrays = list(values)
        for formula, positions in self._formulas:
            arrays.append(np.atleast_1d(formula(*(arrays[i] for i in positions))))
        return arrays

    def pick(self, *sizes):
        fitting = [i for i, node in enumerate(self.nodes) if not sizes or node.size in sizes]
        return fitting[int(len(fitting) * self.rng.random() ** 0.6)]

    def add(self, positions, build, formula):
        positions = np.atleast_1d(positions)
        self.nodes.append(build(*(self.nodes[i] for i in positions)))
        self._formulas.append((formula, positions))
        # Large values are squashed, so that finite differences stay accurate.
        if np.abs(self.run(self.values)[-1]).max() > 8:
            self.nodes[-1] = self.nodes[-1].apply("arcsinh")
            self._formulas[-1] = (lambda *arrays: np.arcsinh(formula(*arrays)), positions)

    def size(self):
        return int(self.rng.choice([1, 3, 8, 37]))

    def unary(self, i):
        self.add(i, *UNARY[self.rng.integers(len(UNARY))])

    def binary(self, i):
        pair = self.rng.permutation([i, self.pick(1, self.nodes[i].size)])
        self.add(pair, *BINARY[self.rng.integers(len(BINARY))])

    def data(self, i):
        data = self.rng.normal(size=self.nodes[i].size if self.nodes[i].size > 1 else self.size())
        build, formula = BINARY[self.rng.integers(4)]
        self.add(i, lambda x: build(constant(data), x), lambda x: formula(data, x))

    def take(self, i):
        index = self.rng.integers(self.nodes[i].size, size=self.size())
        self.add(i, lambda x: algebra.take(x, index), lambda x: x[index])

    def part(self, i):
        size = min(self.size(), self.nodes[i].size)
        start = self.rng.integers(self.nodes[i].size - size + 1)
        self.add(i, lambda x: algebra.part(x, start, size), lambda x: x[start : start + size])

    def total(self, i):
        self.add(i, algebra.total, np.sum)

    def spread(self, i):
        size = self.size()
        self.add(self.pick(1), lambda x: broadcast(x, size), lambda x: np.repeat(x, size))

    def scatter(self, i):
        size = self.size()
        index = self.rng.integers(size, size=self.nodes[i].size)
        self.add(i, lambda x: algebra.scatter(x, index, size), lambda x: np.bincount(index, x, size))

    def concat(self, i):
        parts = [i, self.pick(1, 3), self.pick(1, 3, 8)]
        self.add(parts, lambda *xs: algebra.concat(xs), lambda *xs: np.concatenate(xs))

    def matmul(self, i):
        m, k, flip = self.size(), self.nodes[i].size, self.rng.integers(2)
        matrix = self.rng.normal(size=(m, k)) / np.sqrt(k)
        stored = constant(matrix.T if flip else matrix)
        self.add(i, lambda x: matrices.matmul(stored, x, m, k, 1, flip), lambda x: matrix @ x)

    def cumsum(self, i):
        self.add(i, lambda x: matrices.cumulative_sums(x, x.size), np.cumsum)

    def recursion(self, i):
        backward, chosen = bool(self.rng.integers(2)), self.rng.integers(2)

        def build(sequence, first, weight):
            level, pair, item = variable(1, "level"), variable(2, "pair"), variable(1, "item")
            mixed = (weight * level + (item * weight).apply("sin") + item + algebra.take(pair, 1)).apply(
                "tanh"
            )
            shifted = algebra.concat([level, 0.5 * algebra.take(pair, 0)])
            states = {level: first, pair: weight}
            return loop(sequence.size, states, {item: sequence}, [mixed, shifted], backward)[chosen]

        def formula(sequence, first, weight):
            levels, pairs = [first[0]], [[weight[0], weight[0]]]
            for item in sequence[::-1] if backward else sequence:
                levels.append(
                    np.tanh(weight[0] * levels[-1] + np.sin(item * weight[0]) + item + pairs[-1][1])
                )
                pairs.append([levels[-2], 0.5 * pairs[-1][0]])
            path = np.array([levels, pairs][chosen])
            return (path[::-1] if backward else path).ravel()

        self.add([i, self.pick(1), self.pick(1)], build, formula)

    def objective(self):
        """A scalar of the last nodes, and the same as a function of the variables' values."""
        weights = [self.rng.normal(size=node.size) for node in self.nodes[-12:]]
        terms = (algebra.total(constant(w) * x) for w, x in zip(weights, self.nodes[-12:], strict=True))
        return algebra.add_all(terms), lambda values: sum(map(np.dot, weights, self.run(values)[-12:]))


def differences(function, x, step=1e-6):
    return np.array([(function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(len(x))])
