"""The logic of the benchmark harness. Nothing here is timed."""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

if sys.platform != "linux":
    pytest.skip("the benchmarks need Linux", allow_module_level=True)

from benchmarks import __main__ as command
from benchmarks import parts, report, store
from benchmarks.cases import repeated
from benchmarks.contenders import PEERS, hand_tuned
from benchmarks.judge import judge, rate
from benchmarks.worker import Failure

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
STANDARD = {"x": {"mean": [0, 0], "sd": [1, 1], "mcse": [0, 0]}}
STAMP = {"seeds": 3, "effort": 1.0}


def speed_row(*rates, wrong=()):
    runs = [{"ess": 2 * x, "seconds": 2.0, "faults": ["wrong"] * (x in wrong)} for x in rates]
    return {"draws": 100, "runs": runs, "settings": STAMP}


def all_speeds(ours, theirs):
    rows = {
        f"speed/{case}/{name}": speed_row(theirs if name in PEERS else ours)
        for case, names in parts.DRAWS.items()
        for name in names
    }
    return rows | {"machine": {"hardware": "an abacus", "versions": ["beads 1"]}}


def line(results, start):
    return next(
        x for x in report.filled(PAGE.read_text(), results).splitlines() if x.startswith(f"| {start}")
    )


def test_the_judge_takes_the_least_ess_and_passes_right_draws():
    x = np.random.default_rng(0).standard_normal((20_000, 2))
    x[:, 1] = np.repeat(x[:2000, 1], 10)
    found = judge({"x": x}, STANDARD)
    assert found["faults"] == []
    assert found["ess"] == pytest.approx(2000, rel=0.2)


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda x: x + 0.1, "mean"),
        (lambda x: x * 0.8, "sd"),
        (lambda x: x * 0, "stuck"),
        (lambda x: x * np.nan, "not finite"),
        (np.sort, "worth only"),
    ],
)
def test_the_judge_catches_wrong_draws(spoil, fault):
    x = np.random.default_rng(0).standard_normal((20_000, 2))
    x[:, 1] = spoil(x[:, 1])
    (found,) = judge({"x": x}, STANDARD)["faults"]
    assert found.startswith("x[1]") and fault in found


def test_only_right_runs_count_and_most_must_be_right():
    assert rate(speed_row(10, 20, 900)) == 20
    assert rate(speed_row(10, 20, 900, wrong=[900])) == 15
    assert rate(speed_row(10, 20, 900, wrong=[10, 20])) is None
    assert rate({"error": "broken"}) is None


def test_a_loss_is_reported():
    results = all_speeds(ours=2000, theirs=100)
    assert line(results, "ESS/s over the best").endswith("| met |")
    results["speed/sv/NumPyro"] = speed_row(4000)
    assert line(results, "ESS/s over the best").endswith("| **missed**: sv |")
    assert "**4,000**" in line(results, "`sv`") and "| 0.5 |" in line(results, "`sv`")
    assert f"| {(20**8 * 0.5) ** (1 / 9):.3g} |" in line(results, "Its geometric mean")


def test_a_peer_that_did_not_count_gives_no_win():
    results = all_speeds(ours=2000, theirs=100)
    results["speed/tobit/nutpie"] = speed_row(900, wrong=[900])
    assert report.lead(results, "tobit") is None
    results["speed/logit/bayesm"] = {"error": "no such package", "settings": STAMP}
    assert report.lead(results, "logit") is None
    assert line(results, "Its geometric mean").endswith("| not measured |")
    assert "no such package" in report.filled(PAGE.read_text(), results)


@pytest.mark.parametrize(
    ("peer", "outcome"),
    [
        ({"more than": 40}, "met"),
        ({"more than": 20}, "undecided"),
        ({"seconds": 20, "faults": []}, "**missed**"),
    ],
)
def test_a_time_limit_is_only_a_bound(peer, outcome):
    results = all_speeds(1, 1) | {f"large/large/{name}": peer for name in parts.LARGE_PEERS}
    results["large/large/ppl"] = {"seconds": 30, "faults": []}
    assert line(results, "Large probit: the best").endswith(f"| {outcome} |")


def test_the_report_keeps_the_text_and_can_be_written_twice(tmp_path):
    page, results = tmp_path / "page.md", all_speeds(2000, 100)
    page.write_text(PAGE.read_text())
    report.write(results, page)
    assert page.read_text() == report.filled(page.read_text(), results)
    assert "## Method" in page.read_text() and "an abacus" in page.read_text()
    assert (tmp_path / "images/benchmarks.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="markers"):
        report.filled("No markers.", results)


def test_a_run_resumes_and_retries_what_failed(tmp_path):
    calls, settings = [], parts.Settings(tmp_path, tmp_path / "results.json")
    core = min(os.sched_getaffinity(0))

    def good():
        calls.append(os.sched_getaffinity(0))
        return {"value": len(calls)}

    def bad():
        raise Failure("broken")

    tasks = {"a/b/bad": parts.Task("b", "bad", bad), "a/b/good": parts.Task("b", "good", good)}
    for _ in range(2):
        assert command.run(tasks, settings, core, again=False) == ["a/b/bad"]
    assert calls == [{core}]
    command.run(tasks, settings, core, again=True)
    command.run(tasks, parts.Settings(tmp_path, settings.results, seeds=5), core, again=False)
    assert store.load(settings.results)["a/b/good"]["value"] == 3


def test_rows_can_be_chosen(tmp_path):
    settings = parts.Settings(tmp_path, tmp_path / "results.json")
    ours = parts.chosen(settings, ["speed", "gradient"], ["sv"], ["ppl"])
    assert list(ours) == ["speed/sv/ppl", "gradient/sv/ppl"]
    assert "speed/logit/JAGS" not in parts.chosen(settings, ["speed"], None, None)
    assert "speed/logit/JAGS" in parts.chosen(settings, ["speed"], None, ["JAGS"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["sped"], "no part"), (["--seeds", "0"], "positive"), (["speed", "--cases", "nowhere"], "--cases")],
)
def test_bad_arguments_are_explained(arguments, message, capsys):
    with pytest.raises(SystemExit):
        command.main(arguments)
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_copies_of_a_panel_have_new_people():
    assert repeated(pd.DataFrame({"nr": [1, 1, 2, 11]}), 10).nr.nunique() == 30


def test_the_hand_tuned_logit_density_is_scipys():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((753, 8)), rng.integers(2, size=753)
    points = rng.standard_normal((8, 21)) * np.geomspace(0.01, 30, 21)
    likelihood = stats.logistic.logcdf((2 * y - 1)[:, None] * (X @ points)).sum(axis=0)
    difference = hand_tuned.logit_density(points, X, X.T @ (y - 0.5)) - likelihood
    assert np.ptp(difference - stats.norm(0, 10).logpdf(points).sum(axis=0)) < 1e-6


def test_the_hand_tuned_garch_density_is_scipys():
    rng = np.random.default_rng(0)
    y, (mu, omega, a, b) = rng.standard_normal(205), rng.uniform(0.05, 0.7, (4, 21))
    h, expected = np.ones(21), stats.norm.logpdf([mu, omega]).sum(axis=0) + np.log(omega * a * (1 - b))
    for value in y:
        expected += stats.norm.logpdf(value, mu, np.sqrt(h))
        h = omega + a * (value - mu) ** 2 + b * h
    found = hand_tuned.garch_density(np.array([mu, *np.log([omega, a, 1 - b])]), y, 1.0)
    inside = a + b < 1
    assert np.array_equal(np.isfinite(found), inside) and not inside.all()
    assert np.ptp((found - expected)[inside]) < 1e-9
