"""The reference posteriors, where they lie beside the checkout."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

CASES = Path(__file__).parents[2] / "shared" / "cases"
pytestmark = pytest.mark.skipif(not CASES.is_dir(), reason="the reference cases are not here")


@pytest.mark.parametrize("share", range(3))
@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_the_answers_hold(method, share):
    names = list(json.loads((CASES / "references.json").read_text()))
    # Gibbs cannot be expected to cross between distant modes or along thin ridges.
    hard = ("gelman_meng", "trimodal", "stackloss", "gdp_mixture", "weak_iv") if method == "gibbs" else ()
    command = [
        sys.executable,
        CASES / "check.py",
        *[n for n in names if n not in hard][share::3],
        "--method",
        method,
    ]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
