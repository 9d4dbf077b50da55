"""Measure ppl beside other samplers, and write the tables of docs/benchmarks.md. It needs Linux."""

import argparse
import os
import sys
import time
from pathlib import Path
from typing import Any

from benchmarks import machine, report, store
from benchmarks.contenders import MODULES
from benchmarks.judge import rate
from benchmarks.parts import PARTS, Settings, Task, chosen
from benchmarks.worker import ROOT, Failure


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", help=f"any of {', '.join(PARTS)} and report; all by default")
    add(
        "--cases",
        type=Path,
        default=ROOT.parent / "shared/cases",
        metavar="FOLDER",
        help="the reference cases",
    )
    add("--only", nargs="+", metavar="CASE", help="only these cases")
    add("--contenders", nargs="+", choices=MODULES, help="only these; ppl brings ppl-short with it")
    add("--again", action="store_true", help="also measure the rows that already have a result")
    add("--core", type=int, default=min(os.sched_getaffinity(0)), help="the core to run on")
    add("--seeds", type=int, default=3, help="runs in each median")
    add("--effort", type=float, default=1.0, help="a fraction of the usual work, to try the harness out")
    add("--limit", type=int, metavar="SECONDS", help="for each peer on the large probit")
    add("--results", type=Path, default=ROOT / "benchmarks/results.json", metavar="FILE")
    add("--page", type=Path, default=ROOT / "docs/benchmarks.md", metavar="FILE", help="what report rewrites")
    return parser


def _outcome(row: dict[str, Any]) -> str:
    if "runs" in row:
        faults = [fault for run in row["runs"] for fault in run["faults"]]
        return "; ".join([f"{report.figure(rate(row))} ESS/s", *faults[:2]])
    return ", ".join(f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items())


def run(tasks: dict[str, Task], settings: Settings, core: int, again: bool) -> list[str]:
    """Measure and save one row after another, and return the keys of those that failed."""
    cores, failed = os.sched_getaffinity(0), []
    stamp = {"seeds": settings.seeds, "effort": settings.effort}
    for key, task in tasks.items():
        if not again and store.is_done(store.load(settings.results).get(key), stamp):
            continue
        start, wants_two = time.perf_counter(), key.startswith("parallel/")
        try:
            if wants_two and len(cores) < 2:
                raise Failure("this needs two cores")
            os.sched_setaffinity(0, {core, min(cores - {core})} if wants_two else {core})
            row = task.measure()
        except (Failure, FileNotFoundError) as error:
            row = {"error": str(error)}
            failed.append(key)
        finally:
            os.sched_setaffinity(0, cores)
        elapsed = time.perf_counter() - start
        store.save(settings.results, key, row | {"settings": stamp, "elapsed": elapsed})
        print(f"{key:28}{elapsed:5.0f} s  {_outcome(row)}", flush=True)
    return failed


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    parts = options.parts or [*PARTS, "report"]
    if strangers := set(parts) - {*PARTS, "report"}:
        parser.error(f"there is no part {min(strangers)!r}; choose from {', '.join(PARTS)} and report")
    if options.seeds < 1 or not options.effort > 0 or (options.limit is not None and options.limit < 1):
        parser.error("--seeds, --effort and --limit must be positive")
    if options.core not in os.sched_getaffinity(0):
        parser.error(f"--core must be one of {sorted(os.sched_getaffinity(0))}")
    failed = []
    if measured := [part for part in parts if part != "report"]:
        if not (options.cases / "references.json").is_file():
            parser.error(f"{options.cases} does not hold the reference cases; give their folder with --cases")
        settings = Settings(
            options.cases.resolve(), options.results, options.seeds, options.effort, options.limit
        )
        names = options.contenders and options.contenders + ["ppl-short"] * ("ppl" in options.contenders)
        tasks = chosen(settings, measured, options.only, names)
        if strangers := set(options.only or ()) - {task.case for task in tasks.values()}:
            parser.error(f"these parts and contenders have no case {min(strangers)!r}")
        if not tasks:
            parser.error("these parts have none of these contenders")
        store.save(options.results, "machine", machine.describe())
        failed = run(tasks, settings, options.core, options.again)
    if "report" in parts:
        if not options.results.is_file():
            parser.error(f"there are no results in {options.results} to report")
        report.write(store.load(options.results), options.page)
    if failed:
        print("No result for", *failed)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
