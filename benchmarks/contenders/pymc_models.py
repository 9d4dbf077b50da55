"""PyMC models, compiled by numba and sampled by nutpie."""

from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lcdf

from benchmarks.cases import LARGE, Cases
from benchmarks.contenders import WARMUP, Prepared, Values, timed


def _coefficients(X: np.ndarray) -> Any:
    return pm.Normal("beta", 0, 10, shape=X.shape[1])


def _sd() -> Any:
    return pt.sqrt(pm.InverseGamma("sigma2", 2, 1))


def wages(X: np.ndarray, y: np.ndarray) -> None:
    pm.Normal("y", X @ _coefficients(X), _sd(), observed=y)


def probit(X: np.ndarray, y: np.ndarray) -> None:
    pm.Potential("y", normal_lcdf(0, 1, (2 * y - 1) * (X @ _coefficients(X))).sum())


def logit(X: np.ndarray, y: np.ndarray) -> None:
    pm.Bernoulli("y", logit_p=X @ _coefficients(X), observed=y)


def tobit(X: np.ndarray, y: np.ndarray) -> None:
    beta, sd, seen = _coefficients(X), _sd(), y > 0
    pm.Normal("y", X[seen] @ beta, sd, observed=y[seen])
    pm.Potential("censored", normal_lcdf(X[~seen] @ beta, sd, 0).sum())


def panel(X: np.ndarray, y: np.ndarray, group: np.ndarray) -> None:
    """The inverse Wishart(4, 0.1 I) is written by Bartlett's decomposition."""
    first, rest = pt.sqrt(pm.InverseGamma("first", 1.5, 0.05)), pt.sqrt(pm.InverseGamma("rest", 2, 0.05))
    slope = pm.Normal("slope", 0, rest / np.sqrt(0.1))
    cross = first * slope
    pm.Deterministic("D", pt.stack([first**2, first * cross, first * cross, cross**2 + rest**2]))
    level = pm.Normal("level", 0, first, shape=int(group.max()) + 1)
    effects = level[group] + pm.Normal("trend", slope * level, rest)[group] * X[:, 1]
    pm.Normal("y", X @ _coefficients(X) + effects, _sd(), observed=y)


def epilepsy(X: np.ndarray, y: np.ndarray, group: np.ndarray) -> None:
    log_rate = X @ _coefficients(X) + pm.Normal("b", 0, _sd(), shape=int(group.max()) + 1)[group]
    pm.Potential("y", (y * log_rate - pt.exp(log_rate)).sum())


_MODELS = {f.__name__: f for f in (wages, probit, logit, tobit, panel, epilepsy)}


def model_of(case: str, cases: Cases) -> pm.Model:
    with pm.Model() as model:
        data = cases.arrays(case)
        if case == LARGE:  # As constants, these would be copied into the compiled code.
            X, sign = pm.Data("X", data["X"]), pm.Data("sign", 2 * data["y"] - 1)
            pm.Potential("y", normal_lcdf(0, 1, sign * (X @ _coefficients(data["X"]))).sum())
        else:
            _MODELS[case](**data)  # type: ignore[operator]
    return model


def prepare(name: str, case: str, cases: Cases) -> Prepared:
    names = ["beta"] if case == LARGE else list(cases.reference(case)["variables"])
    compiling, compiled = timed(nutpie.compile_pymc_model, model_of(case, cases), var_names=names)
    options: dict[str, Any] = {"chains": 1, "cores": 1, "progress_bar": False, "save_warmup": False}
    # Low-rank adaptation costs more than it saves on the panel's thousand effects.
    options["adaptation"] = "diag" if case == "panel" else "low_rank"
    compiling += timed(nutpie.sample, compiled, draws=2, tune=10, maxdepth=1, **options)[0]

    def run(draws: int, seed: int) -> tuple[float, Values]:
        seconds, trace = timed(nutpie.sample, compiled, draws=draws, tune=WARMUP, seed=seed, **options)
        return seconds, {name: trace.posterior[name].values[0] for name in names}

    return Prepared(run, {"compiling": compiling})
