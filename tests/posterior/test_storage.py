import dataclasses
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ppl.errors import ModelError
from ppl.posterior import storage
from ppl.posterior.draws import Draws
from ppl.posterior.storage import load
from tests.posterior.examples import awkward, regression

h5py = pytest.importorskip("h5py")
xarray = pytest.importorskip("xarray")
INDEXES = [
    pd.RangeIndex(3, name="i"),
    pd.Index([0.5, np.nan, np.inf]),
    pd.Index(["a", 2, None]),
    pd.Index([True, False, True]),
    pd.date_range("2020-03-28", periods=3, tz="Europe/Amsterdam"),
    pd.DatetimeIndex(["1600-01-01", None, "2020-01-01"], dtype="M8[s]"),
    pd.period_range("2000-01", periods=3, freq="M"),
    pd.period_range("1851", periods=3, freq="Y"),
    pd.to_timedelta([1, 2, 3], unit="h"),
    pd.CategoricalIndex(["b", "a", "b"], ["b", "a", "c"], ordered=True),
    pd.MultiIndex.from_arrays(
        [["x", "x", "y"], pd.period_range("2000Q1", periods=3, freq="Q")], names=["f", "t"]
    ),
]


def assert_equal(loaded, fit):
    for group in ("values", "observed", "sample_stats"):
        assert list(getattr(loaded, group)) == list(getattr(fit, group))
        for name, array in getattr(fit, group).items():
            np.testing.assert_array_equal(getattr(loaded, group)[name], array, strict=True)
    np.testing.assert_array_equal(loaded.weights, fit.weights)
    for name, axes in fit.labels.items():
        pd.testing.assert_index_equal(loaded.labels[name][0], axes[0], exact="equiv")
    for field in ("roles", "seed", "warnings", "version"):
        assert getattr(loaded, field) == getattr(fit, field)
    assert repr(loaded.plan) == repr(fit.plan) and repr(loaded.modes) == repr(fit.modes)


@pytest.mark.parametrize(
    "fit",
    [
        regression(weighted=True),
        awkward(),
        Draws(
            {f"v{k}": np.ones((1, 2, 3)) for k in range(len(INDEXES))},
            labels={f"v{k}": (i,) for k, i in enumerate(INDEXES)},
        ),
        Draws(
            {"none": np.ones((2, 3, 0)), "": np.ones((2, 3), np.int8), "é": np.ones((2, 3), np.float32)},
            observed={"y": np.array(2.0)},
        ),
    ],
    ids=["everything", "names", "labels", "shapes"],
)
def test_a_round_trip(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    assert_equal(load(tmp_path / "fit.nc"), fit)
    assert [file.name for file in tmp_path.iterdir()] == ["fit.nc"]


def test_the_first_format_still_loads():
    fit = load(Path(__file__).with_name("format1.nc"))
    assert fit["beta[educ]"].tolist() == [[1.0, 3.0, 5.0, 7.0]] and fit.mean("beta[const]") == pytest.approx(
        4
    )
    assert fit.labels["y"][0][1] == pd.Period("1990Q2") and fit.seed == 2**100
    assert fit.plan.blocks[0].formula.text == "beta ~ N(m, V)" and fit.modes["mass"].tolist() == [0.7, 0.3]


def test_bad_files_say_what_they_are(tmp_path, monkeypatch):
    path, fit = tmp_path / "fit.nc", regression()
    fit.save(path)
    good = path.read_bytes()
    at = good.index(fit["level"][0, 5, 0].tobytes())
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file["x"] = np.ones(3)
    monkeypatch.setattr(storage, "FORMAT", 2)
    fit.save(tmp_path / "newer.nc")
    monkeypatch.undo()
    for content, words in [
        *((good[:length], "truncated") for length in (0, 5, 500, len(good) - 1)),
        (good[:at] + b"!" + good[at + 1 :], "damaged"),
        (b"x,y\n1,2\n", "not a netCDF"),
        (xarray.Dataset({"x": 1}).to_netcdf(engine="h5netcdf"), "another program"),
        ((tmp_path / "plain.h5").read_bytes(), "another program"),
        ((tmp_path / "newer.nc").read_bytes(), "format 2.*newer"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ModelError, match=words):
            load(path)
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "absent.nc")


FULL_DISK = """
import resource, signal, sys
from tests.posterior.examples import regression
signal.signal(signal.SIGXFSZ, getattr(signal, sys.argv[2]))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000))
try:
    regression(5000).save(sys.argv[1])
except OSError:
    sys.exit(7)
"""


@pytest.mark.skipif(not hasattr(signal, "SIGXFSZ"), reason="needs a limit on file sizes")
@pytest.mark.parametrize("killed", [False, True])
def test_a_failed_save_leaves_the_earlier_file(killed, tmp_path):
    fit = dataclasses.replace(regression(10), seed=1)
    fit.save(tmp_path / "fit.nc")
    command = [sys.executable, "-c", FULL_DISK, tmp_path / "fit.nc", "SIG_DFL" if killed else "SIG_IGN"]
    assert subprocess.call(command, cwd=Path(__file__).parents[2]) == (-signal.SIGXFSZ if killed else 7)
    assert_equal(load(tmp_path / "fit.nc"), fit)
    assert len(list(tmp_path.iterdir())) == 1 + killed


def test_a_missing_dependency_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    with pytest.raises(ImportError, match=r"econ-ppl\[storage\]"):
        regression().save(tmp_path / "fit.nc")
