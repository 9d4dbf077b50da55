"""Every row that can be measured, and the settings that it is measured with."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks import store, whole
from benchmarks.cases import LARGE_ROWS
from benchmarks.worker import OutOfTime, call

FULL = 100_000
DRAWS = {
    "wages": {"ppl": FULL, "MCMCpack": 10_000, "bayesm": 30_000},
    "probit": {"ppl": FULL, "MCMCpack": 30_000, "NumPyro": 15_000, "nutpie": 15_000},
    "logit": {"ppl": FULL, "hand-tuned": FULL, "bayesm": FULL, "NumPyro": 25_000},
    "tobit": {"ppl": FULL, "MCMCpack": 50_000, "NumPyro": 15_000, "nutpie": 15_000},
    "panel": {"ppl": 50_000, "JAGS": 3_000, "nutpie": 3_000},
    "epilepsy": {"ppl": FULL, "NumPyro": 20_000, "nutpie": 15_000},
    "switching": {"ppl": FULL, "NumPyro": 40_000},
    "garch": {"ppl": FULL, "hand-tuned": FULL, "NumPyro": 20_000},
    "sv": {"ppl": 20_000, "NumPyro": 5_000},
}
"""100,000 draws, or a round number that takes a few seconds, and never under 3,000."""
OUTSIDERS = {
    "wages": {"NumPyro": 3_000, "nutpie": 3_000},
    "probit": {"bayesm": 20_000, "JAGS": 10_000},
    "logit": {"MCMCpack": FULL, "JAGS": 10_000, "nutpie": 15_000},
    "panel": {"MCMCpack": 3_000, "NumPyro": 3_000},
    "epilepsy": {"JAGS": 10_000},
}
"""Peers that are far from the best on a case, and run only when asked for."""
SHORT = {case: min(row.values()) for case, row in DRAWS.items()}
"""For `ppl-short`: no more draws than any peer has."""
SCALED = ("panel", "sv", "nile", "switching", "wages")
PARALLEL = ("probit", "sv")
DIFFERENTIATED = ("probit", "logit", "tobit", "epilepsy", "garch", "sv")
WITH_EVIDENCE = ("wages", "probit", "logit", "tobit", "panel", "switching", "garch")
WHOLE = ("ppl", "MCMCpack", "NumPyro", "nutpie")
LARGE_PEERS = ("MCMCpack", "bayesm", "NumPyro", "nutpie")
RECURSION_STEPS = 1000
_LONGEST_LIMIT = 60


@dataclass(frozen=True)
class Settings:
    folder: Path
    results: Path
    seeds: int = 3
    effort: float = 1.0
    """Multiplies draws, durations and the rows of the large data."""
    limit: int | None = None

    def probe(self, probe: str, /, **arguments: Any) -> Callable[[], dict[str, Any]]:
        rows = round(LARGE_ROWS * min(self.effort, 1.0))
        return functools.partial(call, probe, folder=str(self.folder), large_rows=rows, **arguments)


@dataclass(frozen=True)
class Task:
    case: str
    contender: str
    measure: Callable[[], dict[str, Any]]
    by_default: bool = True


def speed(s: Settings) -> Iterator[Task]:
    for case, usual in DRAWS.items():
        outsiders = OUTSIDERS.get(case, {})
        for name, draws in (usual | {"ppl-short": SHORT[case]} | outsiders).items():
            count = min(max(round(draws * s.effort), 100), FULL)
            measure = s.probe("speed", case=case, name=name, draws=count, seeds=s.seeds)
            yield Task(case, name, measure, name not in outsiders)


def process(s: Settings) -> Iterator[Task]:
    for name in WHOLE:
        yield Task("probit", name, functools.partial(whole.measure, name, s.folder, s.seeds))


def scaling(s: Settings) -> Iterator[Task]:
    def measure(case: str) -> dict[str, Any]:
        sweep = functools.partial(s.probe, "sweep", case=case, seconds=0.3 * s.effort, seeds=s.seeds)
        return {"small": sweep(copies=1)(), "big": sweep(copies=10)()}

    for case in SCALED:
        yield Task(case, "ppl", functools.partial(measure, case))


def gradient(s: Settings) -> Iterator[Task]:
    for case in DIFFERENTIATED:
        yield Task(case, "ppl", s.probe("gradient", case=case, seconds=0.1 * s.effort, seeds=s.seeds))


def evidence(s: Settings) -> Iterator[Task]:
    for case in WITH_EVIDENCE:
        yield Task(case, "ppl", s.probe("evidence", case=case, seeds=s.seeds))


def planning(s: Settings) -> Iterator[Task]:
    yield Task("regression", "ppl", s.probe("regression"))
    yield Task("recursion", "ppl", s.probe("recursion", steps=RECURSION_STEPS))


def large(s: Settings) -> Iterator[Task]:
    def peer(name: str) -> dict[str, Any]:
        ours = store.load(s.results).get("large/large/ppl", {}).get("seconds", math.inf)
        limit = s.limit or math.ceil(min(max(1.1 * ours, 10 * s.effort), _LONGEST_LIMIT))
        try:
            return s.probe("large_peer", name=name, limit=limit)()
        except OutOfTime:
            return {"more than": limit}

    yield Task("large", "ppl", s.probe("large_ours"))
    for name in LARGE_PEERS:
        yield Task("large", name, functools.partial(peer, name))


def parallel(s: Settings) -> Iterator[Task]:
    for case in PARALLEL:
        yield Task(case, "ppl", s.probe("parallel", case=case, seconds=1.5 * s.effort, seeds=s.seeds))


PARTS = {f.__name__: f for f in (speed, process, scaling, gradient, evidence, planning, large, parallel)}


def chosen(
    settings: Settings, parts: list[str], cases: list[str] | None, contenders: list[str] | None
) -> dict[str, Task]:
    """By their keys in the results. A contender that is named runs on all the cases that it can."""
    return {
        f"{part}/{task.case}/{task.contender}": task
        for part in parts
        for task in PARTS[part](settings)
        if (not cases or task.case in cases)
        and (task.contender in contenders if contenders else task.by_default)
    }
