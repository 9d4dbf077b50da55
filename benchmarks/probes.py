"""The measurements. Each runs in a new process, and returns plain numbers."""

import re
import signal
import statistics
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import LARGE, Cases, simulated_regression
from benchmarks.contenders import WARMUP, prepare, timed
from benchmarks.judge import judge

Row = dict[str, Any]
EFFECTIVE_DRAWS = 1000
_FEW_ROWS, _PEERS_LARGE_DRAWS = 2000, 500


def speed(cases: Cases, case: str, name: str, draws: int, seeds: int) -> Row:
    sampler = prepare(name, case, cases)
    # All the timing comes before ArviZ is loaded.
    runs = {seed: sampler.run(draws, seed) for seed in range(1, seeds + 1)}
    variables = cases.reference(case)["variables"]
    judged = [{"seed": seed, "seconds": run[0], **judge(run[1], variables)} for seed, run in runs.items()]
    return {"draws": draws, "runs": judged, **sampler.setup}


def _count_lasting(seconds: float, work: Callable[[int], Any], most: int = 2_000_000) -> int:
    """How many of something make `work` take about `seconds` longer than it does for one."""
    work(1)
    overhead, count = timed(work, 1)[0], 20
    while (taken := timed(work, count)[0] - overhead) < seconds / 4 and count < most:
        count *= 4
    return max(min(round(count * seconds / max(taken, seconds / 4)), most), 2)


def _seconds_each(seconds: float, work: Callable[[int], Any], repeats: int) -> float:
    """The slope of time in the count, which leaves out what a call costs however short it is."""
    count = _count_lasting(seconds, work)
    slopes = [(timed(work, count + 1)[0] - timed(work, 1)[0]) / count for _ in range(repeats)]
    return statistics.median(slopes)


def sweep(cases: Cases, case: str, copies: int, seconds: float, seeds: int) -> Row:
    """A sweep's time after the warm-up, and the peak of what Python and NumPy allocate for a whole fit."""
    options = {"draws": 10, "chains": 1, "seed": 1}
    fit = cases.model(case, copies).sample(warmup=300, **options)
    row = {"seconds": _seconds_each(seconds, fit.extend, seeds), "plan": [b.sampler for b in fit.plan.blocks]}
    del fit
    tracemalloc.start()
    cases.model(case, copies).sample(warmup=20, **options)
    return row | {"bytes": tracemalloc.get_traced_memory()[1]}


def parallel(cases: Cases, case: str, seconds: float, seeds: int) -> Row:
    model, keep = cases.model(case), list(cases.reference(case)["variables"])

    def work(draws: int, chains: int = 1, seed: int = 1) -> None:
        model.sample(draws=draws, warmup=WARMUP, chains=chains, workers=chains, seed=seed, keep=keep)

    draws = _count_lasting(seconds, work)
    pairs = [[timed(work, draws, chains, seed)[0] for chains in (1, 2)] for seed in range(1, seeds + 1)]
    return {"draws": draws, "pairs": pairs, "ratio": statistics.median(2 * one / two for one, two in pairs)}


def gradient(cases: Cases, case: str, seconds: float, seeds: int) -> Row:
    """The whole joint density as NUTS would see it, at a draw from the posterior, in a compiled loop."""
    from ppl.compiler.moves import engine_move
    from ppl.engines.catalogue import engine_named
    from ppl.runtime.program import target_of
    from ppl.sampler import locate

    fit = cases.model(case).sample(draws=10, warmup=300, chains=1, seed=1)
    joint = fit._sampler.joint
    move = engine_move(joint, joint.unknowns, engine_named("nuts"), alone=True)
    point = locate(move, {u.node: fit[u.name][0, -1].ravel() for u in joint.unknowns})
    target = target_of(move)
    if not (target.has_gradient and np.isfinite(target.log_density(point))):
        raise ValueError("There is no compiled gradient at this point.")
    points = np.tile(point, (20_000 // len(point), 1))

    def each(function: Callable[[np.ndarray], Any]) -> float:
        return _seconds_each(seconds, lambda n: [function(points) for _ in range(n)], seeds) / len(points)

    return {"density": each(target.log_density), "gradient": each(target.log_density_and_gradient)}


def evidence(cases: Cases, case: str, seeds: int) -> Row:
    """Default settings. The first round compiles, and is reported apart."""
    model, reference, rounds = cases.model(case), cases.reference(case)["log_evidence"], []
    for seed in range(seeds + 1):
        fitting, fit = timed(model.sample, seed=seed)
        estimating, found = timed(fit.marginal_likelihood, seed=seed)
        if not abs(found.log - reference["value"]) <= 4 * np.hypot(found.nse, reference["se"]) + 0.02:
            raise ValueError(f"The estimate is {found.log:.3f}, not {reference['value']:.3f}.")
        rounds.append((fitting, estimating))
    fitting, estimating = np.median(rounds[1:], axis=0)
    return {"fit": fitting, "estimate": estimating, "first": rounds[0][1], "nse": found.nse}


def _memory(field: str) -> int:
    (kilobytes,) = re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return 1024 * int(kilobytes)


def _on_large_data(
    build: Callable[..., Any], X: np.ndarray, y: np.ndarray, **options: Any
) -> tuple[Row, Any]:
    """A fit to a few rows comes first, so that all late imports are in the memory that we start from."""
    build(X[:_FEW_ROWS], y[:_FEW_ROWS]).sample(chains=1, seed=1, **options)
    before = _memory("VmRSS")
    declaring, model = timed(build, X, y)
    planning = declaring + timed(model.plan)[0]
    sampling, fit = timed(model.sample, chains=1, seed=1, **options)
    row = {"planning": planning, "sampling": sampling, "data": X.nbytes + y.nbytes, "rows": len(y)}
    return row | {"added": _memory("VmHWM") - before}, fit


def regression(cases: Cases) -> Row:
    from benchmarks.contenders import ours

    X, y = simulated_regression(cases.large_rows)
    row, fit = _on_large_data(ours.regression, X, y)
    if not np.all(abs(fit["beta"][0].mean(axis=0) - np.linalg.solve(X.T @ X, X.T @ y)) < 0.2 / len(y) ** 0.5):
        raise ValueError("The posterior mean is not the least-squares estimate.")
    return row


def recursion(cases: Cases, steps: int) -> Row:
    from benchmarks.contenders import ours

    y = cases.arrays("garch")["y"]
    ours.looped_garch(y[:5]).plan()
    return {str(n): timed(lambda n=n: ours.looped_garch(y[:n]).plan())[0] for n in (steps // 2, steps)}


def large_ours(cases: Cases) -> Row:
    """The seconds run from the first declaration, and include any compiling."""
    from benchmarks.contenders import ours

    data = cases.arrays(LARGE)
    options = {"warmup": WARMUP, "draws": EFFECTIVE_DRAWS, "min_ess": EFFECTIVE_DRAWS}
    row, fit = _on_large_data(ours.probit, data["X"], data["y"], **options)
    return row | _to_effective(cases, row["planning"] + row["sampling"], ours.draws_of(fit, ["beta"]))


def large_peer(cases: Cases, name: str, limit: int) -> Row:
    """An antithetic chain could be worth 1,000 draws after 500, so the limit is on that short a run."""
    sampler = prepare(name, LARGE, cases)
    signal.alarm(limit)
    seconds, values = sampler.run(_PEERS_LARGE_DRAWS, 1)
    signal.alarm(0)
    return _to_effective(cases, seconds, values) | sampler.setup


def _to_effective(cases: Cases, seconds: float, values: dict[str, np.ndarray]) -> Row:
    """A run that fell short is charged for the draws that it lacks, at its average cost of a sweep."""
    verdict, draws = judge(values, cases.reference(LARGE)["variables"]), len(values["beta"])
    needed = draws * max(EFFECTIVE_DRAWS / max(verdict["ess"], 1.0), 1.0)
    return verdict | {"draws": draws, "seconds": seconds * (WARMUP + needed) / (WARMUP + draws)}
