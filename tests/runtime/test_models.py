"""Long runs and executors, through the public interface."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import ppl
from ppl.errors import ModelError, SamplingWarning
from ppl.runtime.many import sample_many

cloudpickle = pytest.importorskip("cloudpickle")
ROOT = Path(__file__).parents[2]
Y = np.random.default_rng(0).normal(2, 1, 60)


def normal_model(y=Y):
    model = ppl.Model()
    mu = model.random("mu", ppl.Normal(0, 10))
    variance = model.random("variance", ppl.InverseGamma(2, scale=1))
    model.observe("y", ppl.Normal(mu, var=variance), y)
    return model


def recursion_model():
    model = ppl.Model()
    y = model.data("y", Y)
    decay = model.random("decay", ppl.Beta(2, 2))
    level = ppl.scan(lambda level, value: decay * level + (1 - decay) * value, 2.0, y[:-1])
    model.observe("obs", ppl.Normal(level, 1), y)
    return model


def assert_same(first, second):
    assert first.names == second.names
    for name in first.names:
        np.testing.assert_array_equal(first[name], second[name])


@pytest.mark.parametrize("build", [normal_model, recursion_model])
def test_models_and_fits_survive_cloudpickle(build):
    model = build()
    fit = model.sample(draws=50, seed=1)
    assert_same(pickle.loads(cloudpickle.dumps(model)).sample(draws=50, seed=1), fit)
    longer, whole = pickle.loads(cloudpickle.dumps(fit)).extend(30), model.sample(draws=80, seed=1)
    assert_same(longer, whole)
    assert [list(b.statistics) for b in longer.plan.blocks] == [list(b.statistics) for b in whole.plan.blocks]


def test_a_long_python_loop_survives_cloudpickle():
    model = ppl.Model()
    level = rho = model.random("rho", ppl.Uniform(0, 1))
    for _ in range(1000):
        level = np.tanh(rho * level + 0.3)
    model.observe("y", ppl.Normal(level, 1), Y)
    copy = pickle.loads(cloudpickle.dumps(model))
    assert copy.log_density({"rho": 0.4}) == model.log_density({"rho": 0.4})


def test_a_checkpoint_of_other_data_is_refused(tmp_path):
    options = {"draws": 20, "seed": 2, "checkpoint": tmp_path / "run"}
    assert_same(normal_model().sample(**options), normal_model().sample(**options))
    with pytest.raises(ModelError, match="another model or data"):
        normal_model(Y + (np.arange(60) == 30)).sample(**options)


def test_a_checkpoint_of_another_python_density_is_refused(tmp_path):
    def sample(centre):
        model = ppl.Model.from_log_density(lambda theta: -(float(theta[0] - centre) ** 2), [0.0])
        return model.sample("mh", 20, warmup=50, checkpoint=tmp_path / "run")

    assert_same(sample(1.0), sample(1.0))
    with pytest.raises(ModelError, match="another log density"):
        sample(-1.0)


def test_many_models():
    windows = {end: normal_model(Y[end - 20 : end]) for end in (20, 40, 60)} | {
        "again": lambda: normal_model(Y[40:])
    }
    fits = sample_many(windows, seed=3, draws=500)
    assert list(fits) == list(windows) and not np.array_equal(fits[60]["mu"], fits["again"]["mu"])
    for end in (20, 40, 60):
        assert fits[end].mean("mu") == pytest.approx(Y[end - 20 : end].mean(), abs=0.03)
    with ThreadPoolExecutor(2) as pool:
        for key, fit in sample_many(windows, pool, seed=3, draws=500).items():
            assert_same(fit, fits[key])
        means = sample_many(windows.values(), pool, seed=3, draws=500, extract=lambda fit: fit.mean("mu"))
    assert means == [fit.mean("mu") for fit in fits.values()]


def test_many_models_that_go_wrong():
    def interrupt():
        raise KeyboardInterrupt

    with pytest.warns(SamplingWarning, match="1 of 3 models"):
        assert sample_many([normal_model, interrupt, normal_model], extract=lambda fit: fit.chains) == [
            4,
            None,
            None,
        ]
    with ThreadPoolExecutor(1) as pool, pytest.raises(ModelError) as caught:
        sample_many({"bad": lambda: normal_model([np.inf])}, pool)
    assert "models['bad']" in caught.value.__notes__[0]
    for models, options in [(normal_model(), {}), ([3], {}), ([lambda: 3], {}), ([], {"checkpoint": "run"})]:
        with pytest.raises(ModelError):
            sample_many(models, **options)


SCRIPT = """
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import ppl

if __name__ == "__main__":
    warnings.filterwarnings("error", "The executor stopped")

    class Gumbel(ppl.Distribution):
        def __init__(self, loc):
            self.loc = loc

        def log_density(self, x):
            return self.loc - x - np.exp(self.loc - x)

    model = ppl.Model()
    model.observe("y", Gumbel(model.random("loc", ppl.Normal(0, 10))), [0.3, 1.2, 2.5, -0.4])
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for method in ("mh", "is"):
            here, there = (model.sample(method, 200, seed=1, executor=where) for where in (None, pool))
            np.testing.assert_array_equal(here["loc"], there["loc"])
            np.testing.assert_array_equal(here.weights, there.weights)
        options = {"method": "mh", "draws": 99, "seed": 2}
        here, there = (ppl.sample_many([model] * 2, where, **options) for where in (None, pool))
        np.testing.assert_array_equal(here[1].extend(5)["loc"], there[1].extend(5)["loc"])
"""


def run_script(text, folder):
    (folder / "script.py").write_text(text, encoding="utf-8")
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT)}
    ended = subprocess.run(
        [sys.executable, "script.py"], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr


def test_spawned_workers_know_a_distribution_from_the_script(tmp_path):
    run_script(SCRIPT, tmp_path)
