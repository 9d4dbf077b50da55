"""The hardware and the versions that a run used."""

import contextlib
import os
import platform
import re
import subprocess
from importlib import metadata
from pathlib import Path
from typing import Any

_PACKAGES = ("econ-ppl", "numba", "numpy", "arviz", "numpyro", "jax", "pymc", "nutpie")
_R_VERSIONS = """
cat("R", format(getRversion()), "\\n")
for (p in c("MCMCpack", "bayesm", "rjags")) try(cat(p, format(packageVersion(p)), "\\n"))
cat("R's BLAS", if (grepl("openblas", extSoftVersion()["BLAS"])) "OpenBLAS" else "not OpenBLAS", "\\n")
try(cat("JAGS", format(rjags::jags.version()), "\\n"))
"""


def describe() -> dict[str, Any]:
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    versions = [f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    with contextlib.suppress(FileNotFoundError):
        found = subprocess.run(["Rscript", "-e", _R_VERSIONS], capture_output=True, text=True).stdout
        versions += [line.strip() for line in found.splitlines()]
    hardware = (
        f"{names[0]}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()} {platform.machine()}"
    )
    return {"hardware": hardware, "versions": versions}
