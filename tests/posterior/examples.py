"""Draws with known properties."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from ppl.plan import Block, Formula, Plan
from ppl.posterior.draws import Draws

AWKWARD = ["a\"b'c", "x/y", "<script>alert(1)</script>", "_under_50%", r"$\broken{$", "a|b & σ", "chain"]


def autoregression(rho, shape, seed):
    """Stationary along the second axis, with unit variance."""
    noise = np.random.default_rng(seed).standard_normal(shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise, axis=1)


def weighted_normal(seed, shape=(4, 2000)):
    """N(1, 1), from draws of N(0, 2²)."""
    x = np.random.default_rng(seed).normal(0, 2, shape)
    weights = np.exp(-0.5 * (x - 1) ** 2 + x**2 / 8)
    return Draws({"x": x}, weights / weights.sum(), seed=seed)


def regression(draws=200, periods=30, weighted=False):
    """A bit of everything that a fit can hold."""
    rng = np.random.default_rng(0)
    dates = pd.period_range("1990Q1", periods=periods, freq="Q", name="quarter")
    trend = np.sin(np.arange(periods) / periods * 9)
    weights = rng.gamma(2, size=(2, draws))
    blocks = [
        Block(("beta",), "normal", True, describe=lambda: Formula("beta ~ N(m, V)", r"\beta")),
        Block(("sigma",), "nuts", False, "no conjugate form", {"acceptance": np.float64(0.8)}),
        Block(("level", "state"), "forward filtering", True),
    ]
    edges = [("beta", "y"), ("sigma", "y"), ("sigma", "level"), ("state", "level"), ("level", "y")]
    return Draws(
        {
            "beta": autoregression(0.5, (2, draws, 2), 1) * [1, 0.01] + [-3, 0.08],
            "sigma": np.exp(0.3 * autoregression(0.8, (2, draws), 2)),
            "level": trend + 0.2 * rng.standard_normal((2, draws, periods)),
            "state": (trend + 0.4 * rng.standard_normal((2, draws, periods)) > 0).astype(np.int64),
        },
        weights / weights.sum() if weighted else None,
        labels={"beta": (pd.Index(["const", "educ"]),)} | dict.fromkeys(["level", "state", "y"], (dates,)),
        roles={"level": "latent", "state": "latent"},
        observed={"y": np.where(np.arange(periods) == 3, np.nan, trend + 0.3 * rng.standard_normal(periods))},
        plan=Plan(blocks, ["integrated out level"], edges),
        seed=2**100,
        warnings=["3 trajectories diverged."],
        modes=pd.DataFrame({"mass": [0.7, 0.3], "sigma": [1.0, 2.0]}),
        sample_stats={"diverging": rng.random((2, draws)) < 0.01},
    )


def awkward():
    rng = np.random.default_rng(3)
    values = {name: rng.standard_normal((2, 60)) for name in AWKWARD}
    plan = Plan([Block(tuple(AWKWARD), "normal", True)], edges=[(name, "v") for name in AWKWARD])
    labels = {"v": (pd.Index(AWKWARD, name="x/y"),)}
    return Draws(values | {"v": rng.standard_normal((2, 60, len(AWKWARD)))}, labels=labels, plan=plan)
