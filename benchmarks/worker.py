"""Each measurement runs in a process of its own, so that none inherits another's memory or threads."""

import contextlib
import importlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
PATIENCE = 300
"""Seconds after which a process is given up."""
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Failure(Exception):
    """A measurement gave no result."""


class OutOfTime(Failure):
    """A process was ended by the alarm that it had set itself."""


@contextlib.contextmanager
def started(command: Sequence[str], env: dict[str, str], **streams: Any) -> Iterator[subprocess.Popen[bytes]]:
    """A process that is ended on leaving, along with those that it started."""
    process = subprocess.Popen(
        command, cwd=ROOT, env=os.environ | ONE_THREAD | env, start_new_session=True, **streams
    )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def failure(output: str, status: int) -> Failure:
    print(output[-3000:], file=sys.stderr)
    return Failure((output.strip().splitlines() or [f"exit status {status}"])[-1][:200])


def call(probe: str, patience: float = PATIENCE, /, **arguments: Any) -> dict[str, Any]:
    """The result of a function in `benchmarks.probes`."""
    with tempfile.TemporaryDirectory() as folder:
        answer, log = Path(folder, "answer.json"), Path(folder, "log")
        command = [sys.executable, "-m", "benchmarks.worker", probe, json.dumps(arguments), str(answer)]
        with log.open("w") as sink, started(command, {"TMPDIR": folder}, stdout=sink, stderr=sink) as process:
            try:
                status = process.wait(patience)
            except subprocess.TimeoutExpired:
                raise Failure(f"no result in {patience:.0f} s") from None
        if status == -signal.SIGALRM:
            raise OutOfTime
        if status:
            raise failure(log.read_text(errors="replace"), status)
        return json.loads(answer.read_text())


def _serve(probe: str, arguments: str, answer: str) -> None:
    from benchmarks.cases import Cases

    warnings.simplefilter("ignore")
    given = json.loads(arguments)
    cases = Cases(Path(given.pop("folder")), given.pop("large_rows"))
    result = getattr(importlib.import_module("benchmarks.probes"), probe)(cases, **given)
    Path(answer).write_text(json.dumps(result))


if __name__ == "__main__":
    _serve(*sys.argv[1:])
