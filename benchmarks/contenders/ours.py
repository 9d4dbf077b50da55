"""This library under `method="auto"`."""

from typing import Any

import numpy as np

import ppl
from benchmarks.cases import Cases
from benchmarks.contenders import WARMUP, Prepared, Values, timed


def draws_of(fit: Any, names: list[str]) -> Values:
    if fit.weights is not None:
        raise ValueError("ArviZ cannot measure weighted draws.")
    return {name: fit[name][0] for name in names}


def prepare(name: str, case: str, cases: Cases) -> Prepared:
    model, keep = cases.model(case), list(cases.reference(case)["variables"])

    def run(draws: int, seed: int) -> tuple[float, Values]:
        seconds, fit = timed(model.sample, draws=draws, warmup=WARMUP, chains=1, seed=seed, keep=keep)
        return seconds, draws_of(fit, keep)

    planning, _ = timed(model.plan)
    first, second = run(100, 0)[0], run(100, 0)[0]
    return Prepared(run, {"planning": planning, "compiling": max(first - second, 0.0)})


def regression(X: np.ndarray, y: np.ndarray) -> ppl.Model:
    model = ppl.Model()
    beta = model.random("beta", ppl.Normal(0, 10), shape=X.shape[1])
    sigma2 = model.random("sigma2", ppl.InverseGamma(2, scale=1))
    model.observe("y", ppl.Normal(X @ beta, var=sigma2), y)
    return model


def probit(X: np.ndarray, y: np.ndarray) -> ppl.Model:
    model = ppl.Model()
    beta = model.random("beta", ppl.Normal(0, 10), shape=X.shape[1])
    model.observe("y", ppl.Bernoulli(probit=X @ beta), y)
    return model


def looped_garch(y: np.ndarray) -> ppl.Model:
    """Written as a Python loop, where `ppl.scan` would be the usual way."""
    model = ppl.Model()
    omega = model.random("omega", ppl.HalfNormal(1))
    a = model.random("a", ppl.Uniform(0, 1), shape=2)
    variances: list[Any] = [y.var()]
    for shock in y[:-1]:
        variances.append(omega + a[0] * shock**2 + a[1] * variances[-1])
    model.observe("y", ppl.Normal(0, var=ppl.array(variances)), y)
    return model
