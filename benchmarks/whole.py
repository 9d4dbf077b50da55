"""Whole processes on `probit`, timed from outside, each with caches in a known state."""

import contextlib
import os
import select
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.worker import PATIENCE, Failure, failure, started


def _run(name: str, folder: Path, cache: Path, case: str = "probit") -> tuple[float, str]:
    """The seconds, and what a terminal would have shown of the error stream."""
    command = [sys.executable, "-m", "benchmarks.scripts", name, case, str(folder)]
    if name == "MCMCpack":
        command = ["Rscript", str(Path(__file__).with_name("scripts.R")), str(folder)]
    env = {"PPL_CACHE_DIR": str(cache), "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    if name == "nutpie":
        env["NUMBA_CACHE_DIR"] = str(cache)
    (screen, terminal), shown, start = os.openpty(), b"", time.perf_counter()
    with started(command, env, stdout=subprocess.DEVNULL, stderr=terminal) as process:
        os.close(terminal)
        with contextlib.suppress(OSError), open(screen, "rb", buffering=0) as stream:
            while select.select([stream], [], [], PATIENCE)[0] and (text := stream.read(4096)):
                shown += text
        if time.perf_counter() - start > PATIENCE:
            raise Failure(f"no result in {PATIENCE} s")
        status, seconds = process.wait(), time.perf_counter() - start
    if status:
        raise failure(shown.decode(errors="replace"), status)
    return seconds, shown.decode(errors="replace")


def measure(name: str, folder: Path, repeats: int) -> dict[str, Any]:
    """Seconds for the `first` run after installing, a `new` model, and the same model `again`."""
    with tempfile.TemporaryDirectory() as scratch:
        cache = Path(scratch, "cache")

        def median(count: int) -> float:
            return statistics.median(_run(name, folder, cache)[0] for _ in range(count))

        if name in ("MCMCpack", "NumPyro"):  # They keep no cache.
            return dict.fromkeys(("first", "new", "again"), median(repeats))
        first, shown = _run(name, folder, cache)
        if name == "nutpie":
            return {"first": first, "again": median(1)}
        row = {"first": first, "announces": "compiling" in shown.lower(), "again": median(repeats)}
        # Leave the library's own kernels, and the generated code of another model only.
        (generated,) = cache.glob("*/generated")
        shutil.rmtree(generated)
        _run(name, folder, cache, "logit")
        known, times = set(generated.iterdir()), []
        for _ in range(repeats):
            times.append(median(1))
            for entry in set(generated.iterdir()) - known:
                entry.unlink()
        return row | {"new": statistics.median(times)}
