"""MCMCpack, bayesm and JAGS, in one R process that times itself and answers a line at a time."""

import atexit
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.cases import Cases
from benchmarks.contenders import WARMUP, Prepared, Values


def prepare(name: str, case: str, cases: Cases) -> Prepared:
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    for key, array in cases.arrays(case).items():
        array.astype(float, copy=False).tofile(folder / key)
    command = ["Rscript", str(Path(__file__).with_suffix(".R")), name, case, str(folder), str(WARMUP)]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    setup: dict[str, float] = {}

    def answer() -> list[str]:
        for line in process.stdout or ():
            if line.startswith("answer "):
                return line.split()[1:]
        raise RuntimeError(f"R stopped while running {name}.")

    def run(draws: int, seed: int) -> tuple[float, Values]:
        print(draws, seed, file=process.stdin, flush=True)
        seconds, compiling, *names = answer()
        setup["compiling"] = float(compiling)
        return float(seconds), {key: np.fromfile(folder / key).reshape(draws, -1) for key in names}

    answer()
    return Prepared(run, setup)
