"""The tables of the docs page. What is lost, missed or not measured is shown as such."""

import re
import statistics
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from benchmarks import parts
from benchmarks.contenders import PEERS
from benchmarks.judge import rate
from benchmarks.store import Results

ABSENT = "not measured"
Figures = dict[str, float | None]


def figure(x: float | None) -> str:
    """Three significant digits."""
    if x is None:
        return "–"
    return f"{float(f'{x:.3g}'):,.0f}" if abs(x) >= 99.95 else f"{x:.3g}"


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ([x if isinstance(x, str) else figure(x) for x in line] for line in lines)
    return "\n".join("| " + " | ".join(x.replace("|", "\\|") for x in line) + " |" for line in cells)


def _get(results: Results, key: str, *fields: str) -> Any:
    value: Any = results.get(key)
    for field in fields:
        value = None if value is None else value.get(field)
    return value


def _over(top: float | None, bottom: float | None) -> float | None:
    return None if top is None or not bottom else top / bottom


def rates(results: Results, case: str) -> Figures:
    names = ("ppl", "ppl-short", "hand-tuned", *PEERS)
    return {name: rate(results[key]) for name in names if (key := f"speed/{case}/{name}") in results}


def lead(results: Results, case: str, ours: str = "ppl") -> float | None:
    """Over the best peer. None until all the case's usual peers have a figure: any might be the best."""
    found = rates(results, case)
    if any(found.get(name) is None for name in PEERS if name in parts.DRAWS[case]):
        return None
    return _over(found.get(ours), max(found.get(name) or 0.0 for name in PEERS))


def _mean_lead(results: Results, ours: str) -> float | None:
    leads = [x for case in parts.DRAWS if (x := lead(results, case, ours))]
    return statistics.geometric_mean(leads) if len(leads) == len(parts.DRAWS) else None


def _speed(results: Results) -> str:
    def line(case: str) -> list[Any]:
        found = rates(results, case)
        best = max(filter(None, (found.get(name) for name in ("ppl", *PEERS))), default=None)

        def cell(name: str) -> str:
            if name in found and found[name] is None:
                return "failed" if "error" in results[f"speed/{case}/{name}"] else "not counted"
            return (
                ""
                if name not in found
                else ("**{}**" if found[name] == best else "{}").format(figure(found[name]))
            )

        return [
            f"`{case}`",
            *map(cell, ("ppl", *PEERS)),
            lead(results, case),
            lead(results, case, "ppl-short"),
        ]

    means = [
        "Geometric mean",
        *[""] * (len(PEERS) + 1),
        *(_mean_lead(results, x) for x in ("ppl", "ppl-short")),
    ]
    return _table(
        ["Case", "ppl", *PEERS, "Over the best peer", "In a short run"], [*map(line, parts.DRAWS), means]
    )


def _runs(results: Results) -> str:
    def line(case: str, name: str) -> list[Any]:
        row = results[f"speed/{case}/{name}"]
        runs = row.get("runs", [])
        medians = [statistics.median(run[x] for run in runs) if runs else None for x in ("seconds", "ess")]
        right = [run["ess"] / run["seconds"] for run in runs if not run["faults"]]
        spread = f"{figure(min(right))} to {figure(max(right))}" if right else None
        counted = "; ".join([f"{len(right)} of {len(runs)}", *[x for run in runs for x in run["faults"]][:1]])
        setup = [row.get("planning"), row.get("compiling") or None]
        return [f"`{case}`", name, row.get("draws"), *medians, spread, *setup, counted]

    header = [
        "Case",
        "Sampler",
        "Draws",
        "Seconds",
        "Least ESS",
        "ESS/s",
        "Planning, s",
        "Compiling, s",
        "Counted",
    ]
    return _table(header, [line(case, name) for case in parts.DRAWS for name in rates(results, case)])


def _process(results: Results) -> str:
    states = ("first", "new", "again")
    rows = [[name, *(_get(results, f"process/probit/{name}", x) for x in states)] for name in parts.WHOLE]
    return _table(["Seconds", "First run after installing", "A new model", "The same model again"], rows)


def _growth(results: Results, case: str, field: str) -> float | None:
    return _over(*(_get(results, f"scaling/{case}/ppl", size, field) for size in ("big", "small")))


def _scaling(results: Results) -> str:
    def cells(case: str, field: str, unit: float) -> list[float | None]:
        sizes = [_over(_get(results, f"scaling/{case}/ppl", size, field), unit) for size in ("small", "big")]
        return [*sizes, _growth(results, case, field)]

    rows = [[f"`{case}`", *cells(case, "seconds", 1e-6), *cells(case, "bytes", 1e6)] for case in parts.SCALED]
    return _table(["Case", "Sweep, µs", "At ten times", "Ratio", "Memory, MB", "At ten times", "Ratio"], rows)


def _large(results: Results) -> str:
    def cell(row: dict[str, Any]) -> str:
        if "more than" in row:
            return f"more than {row['more than']}"
        if "seconds" not in row:
            return "failed" if row else ABSENT
        return f"not counted: {row['faults'][0]}" if row["faults"] else figure(row["seconds"])

    rows = [[name, cell(results.get(f"large/large/{name}", {}))] for name in ("ppl", *parts.LARGE_PEERS)]
    return _table(["Sampler", "Seconds to 1,000 effective draws"], rows)


def verdict(figures: Figures, holds: Callable[[float], bool]) -> str:
    """One miss is a miss, and a target is met only when all its figures exist."""
    if missed := [name for name, x in figures.items() if x is not None and not holds(x)]:
        return "**missed**" + f": {', '.join(missed)}" * (len(figures) > 1)
    return ABSENT if None in figures.values() else "met"


def _large_target(results: Results) -> list[str]:
    row = results.get("large/large/ppl", {})
    peers = [results.get(f"large/large/{name}", {}) for name in parts.LARGE_PEERS]
    label = ["Large probit: the best peer's time over ours", "above 1"]
    if row.get("faults"):
        return [*label, "wrong posterior", "**missed**"]
    times = [(peer.get("more than") or peer.get("seconds"), "more than" in peer) for peer in peers]
    if "seconds" not in row or any(seconds is None for seconds, _ in times):
        return [*label, figure(None), ABSENT]
    best, bound = min(times)
    lost = any(seconds <= row["seconds"] and not cut for seconds, cut in times)
    outcome = "met" if best > row["seconds"] else "**missed**" if lost else "undecided"
    return [*label, "more than " * bound + figure(best / row["seconds"]), outcome]


def _targets(results: Results) -> str:
    def target(label: str, sense: str, bound: float, figures: Figures | float | None) -> list[str]:
        named = figures if isinstance(figures, dict) else {"": figures}
        holds = (lambda x: x >= bound) if sense == "at least" else (lambda x: x <= bound)
        shown = ", ".join(f"{name} {figure(x)}".strip() for name, x in named.items())
        return [label, f"{sense} {figure(bound)}", shown, verdict(named, holds)]

    def share(key: str, top: str, bottom: str) -> float | None:
        return _over(_get(results, key, top), _get(results, key, bottom))

    def whole(state: str, peer: str) -> float | None:
        return _over(*(_get(results, f"process/probit/{name}", state) for name in ("ppl", peer)))

    tuned = {c: _over(*map(rates(results, c).get, ("ppl", "hand-tuned"))) for c in ("logit", "garch")}
    chains = {case: _get(results, f"parallel/{case}/ppl", "ratio") for case in parts.PARALLEL}
    times, memory = ({c: _growth(results, c, x) for c in parts.SCALED[:-1]} for x in ("seconds", "bytes"))
    sizes = {"as given": "small", "at ten times": "big"}
    wages = {k: _over(_get(results, "scaling/wages/ppl", size, "seconds"), 1e-6) for k, size in sizes.items()}
    gradients = {c: share(f"gradient/{c}/ppl", "gradient", "density") for c in parts.DIFFERENTIATED}
    evidence = {c: share(f"evidence/{c}/ppl", "estimate", "fit") for c in parts.WITH_EVIDENCE}
    steps, loop, regression = parts.RECURSION_STEPS, "planning/recursion/ppl", "planning/regression/ppl"
    planning = {
        "to plan": _get(results, regression, "planning"),
        "to fit": _get(results, regression, "sampling"),
    }
    says = _get(results, "process/probit/ppl", "announces")
    looped = f"{figure(_get(results, loop, str(steps)))} s to plan a Python loop of {steps:,} steps"
    rows: list[Any] = [
        target(
            "ESS/s over the best peer's", "at least", 3, {case: lead(results, case) for case in parts.DRAWS}
        ),
        target("Its geometric mean", "at least", 10, _mean_lead(results, "ppl")),
        target("ESS/s over hand-tuned numba's", "at least", 0.6, tuned),
        target("Whole process, a new model, over NumPyro's", "at most", 1 / 3, whole("new", "NumPyro")),
        target("The same model again, over MCMCpack's", "at most", 1, whole("again", "MCMCpack")),
        target("The first run, over nutpie's", "at most", 1, whole("first", "nutpie")),
        [
            "The first run says that it is compiling",
            "yes",
            {True: "yes", False: "no"}.get(says),
            verdict({"": says}, bool),
        ],
        target("Throughput of two chains on two cores, over one", "at least", 1.8, chains),
        target("A sweep's time at ten times the size", "at most", 12, times),
        target("Memory at ten times the size", "at most", 12, memory),
        target("A `wages` sweep, µs", "at most", 2, wages),
        target("A gradient's cost in densities", "at most", 4, gradients),
        target("The marginal likelihood's time over the fit's", "at most", 1, evidence),
        target("Large regression: seconds", "at most", 10, planning),
        target(
            "Large regression: added memory over the data's size",
            "at most",
            2,
            share(regression, "added", "data"),
        ),
        _large_target(results),
        target(
            "Large probit: added memory over the data's size",
            "at most",
            2,
            share("large/large/ppl", "added", "data"),
        ),
        target(
            f"{looped}, over the time for half as many",
            "at most",
            4,
            share(loop, str(steps), str(steps // 2)),
        ),
    ]
    errors = [f"- `{key}` gave no result: {row['error']}" for key, row in results.items() if "error" in row]
    return "\n".join([_table(["Measure", "Target", "Found", "Outcome"], rows), *[""] * bool(errors), *errors])


def _hardware(results: Results) -> str:
    about = results["machine"]
    trial = any(row["settings"]["effort"] < 1 for row in results.values() if "settings" in row)
    warning = "\n\n**Some rows come from a trial run at reduced effort, and mean nothing.**" * trial
    return f"Measured on {about['hardware']}, with {', '.join(about['versions'])}.{warning}"


SECTIONS: dict[str, Callable[[Results], str]] = {
    "hardware": _hardware,
    "chart": lambda results: "![Effective draws a second, by case and sampler](images/benchmarks.png)",
    "speed": _speed,
    "targets": _targets,
    "process": _process,
    "scaling": _scaling,
    "large": _large,
    "runs": _runs,
}


def filled(page: str, results: Results) -> str:
    """The page with new text between each `<!-- name -->` and `<!-- /name -->`."""
    for name, render in SECTIONS.items():
        pieces = re.split(rf"(?<=<!-- {name} -->\n).*?(?=<!-- /{name} -->)", page, flags=re.DOTALL)
        if len(pieces) != 2:
            raise ValueError(f"The page must have the markers <!-- {name} --> and <!-- /{name} --> once.")
        page = f"{pieces[0]}\n{render(results)}\n\n{pieces[1]}"
    return page


def write(results: Results, page: Path) -> None:
    from benchmarks.chart import draw

    page.write_text(filled(page.read_text(encoding="utf-8"), results), encoding="utf-8")
    found = {case: rates(results, case) for case in parts.DRAWS}
    leads = {case: f"{figure(x)}×" if (x := lead(results, case)) else "" for case in found}
    draw(found, leads, page.parent / "images" / "benchmarks.png")
