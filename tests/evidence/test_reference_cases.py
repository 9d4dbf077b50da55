import importlib.util
import json
from pathlib import Path

import numpy as np
import pytest

CASES = Path(__file__).parents[3] / "shared" / "cases"
pytestmark = pytest.mark.skipif(not CASES.is_dir(), reason="the reference cases are absent")


@pytest.mark.parametrize("method", ["auto", "chib"])
@pytest.mark.parametrize("name", ["nodal", "galaxies", "wheeze_equicorrelated"])
def test_chibs_examples(name, method):
    spec = importlib.util.spec_from_file_location("case_models", CASES / "models.py")
    models = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(models)
    reference = json.loads((CASES / "references.json").read_text())[name]["log_evidence"]
    found = getattr(models, name)().sample("gibbs", draws=1000, seed=1).marginal_likelihood(method)
    assert found.nse < 0.1
    assert abs(found.log - reference["value"]) < 4 * np.hypot(found.nse, reference["se"])
