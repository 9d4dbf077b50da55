import itertools
import json
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from ppl.engines.importance import ImportanceSampling
from ppl.engines.metropolis import MH
from ppl.engines.nuts import NUTS
from ppl.errors import ModelError
from ppl.runtime import checkpoint, threads
from ppl.runtime import run as runtime
from ppl.runtime.run import Options, run
from tests.runtime.sweeps import Walk, alone, assert_same, gibbs, within_gibbs

pytestmark = pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")


def press_ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


@pytest.fixture(autouse=True)
def listening():
    """A test run in the background inherits a handler that ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def interrupting(step, then=lambda: time.sleep(0.05)):
    steps = itertools.count(1)
    return Walk(lambda: next(steps) == step and (press_ctrl_c(), then()))


def test_ctrl_c_returns_the_draws_so_far(monkeypatch):
    monkeypatch.setattr(threads, "TURN", 1e-3)
    stopped = run(within_gibbs(interrupting(1500)), Options(10**6, 50, 3, seed=1, workers=1))
    assert 0 < stopped.draws < 1500 and f"interrupted after {stopped.draws:,}" in stopped.warnings[0]
    assert_same(stopped, run(within_gibbs(Walk()), Options(stopped.draws, 50, 3, seed=1)))
    for more in (1, 700):
        whole = run(within_gibbs(Walk()), Options(stopped.draws + more, 50, 3, seed=1))
        assert_same(stopped.extended(more), whole)


def test_ctrl_c_does_not_wait_for_a_slow_sweep(monkeypatch):
    monkeypatch.setattr(threads, "TURN", 1e-3)
    released, waited = threading.Event(), []
    engine = interrupting(1000, then=lambda: waited.append(released.wait(60)))
    stopped = run(alone(engine), Options(10**6, 0, 1, seed=1))
    assert not waited
    released.set()
    assert_same(stopped.extended(5), run(alone(Walk()), Options(stopped.draws + 5, 0, 1, seed=1)))


def test_ctrl_c_in_the_warmup_stops_and_resumes(tmp_path):
    options = Options(50, 400, 2, seed=2, checkpoint=tmp_path / "run.ckpt")
    with pytest.raises(KeyboardInterrupt, match="resume"):
        run(alone(interrupting(100)), options)
    steps = itertools.count()
    resumed = run(alone(Walk(lambda: next(steps))), options)
    assert next(steps) <= 2 * 450 - 100
    assert_same(resumed, run(alone(Walk()), Options(50, 400, 2, seed=2)))


@pytest.mark.parametrize(
    "build",
    [
        lambda: gibbs(recover=True),
        lambda: within_gibbs(MH()),
        lambda: alone(NUTS(), recover=True),
        lambda: alone(ImportanceSampling(), recover=True),
    ],
    ids=["gibbs", "mh", "nuts", "is"],
)
def test_every_checkpoint_resumes_to_the_same_draws(build, tmp_path, monkeypatch):
    path, files, save = tmp_path / "run.ckpt", [], checkpoint.save
    options = Options(300, 300, 2, seed=3, min_ess=1500, checkpoint=path)
    with monkeypatch.context() as patch:
        patch.setattr(threads, "TURN", 1e-4)
        patch.setattr(runtime._Watch, "tick", runtime._Watch.save)
        patch.setattr(checkpoint, "save", lambda job, to: (save(job, to), files.append(path.read_bytes())))
        whole = run(build(), options)
    for saved in [*files[:: 1 + len(files) // 5], files[-1]]:
        path.write_bytes(saved)
        assert_same(run(build(), options), whole)


KILLED = """
import os, signal, sys, time
from ppl.runtime import checkpoint, run
from tests.runtime.sweeps import Walk, within_gibbs

def save_and_die(job, path, save=checkpoint.save):
    far_enough = job.draws > 0
    save(job, path)
    if far_enough:
        os.kill(os.getpid(), signal.SIGKILL)

run.SAVE_EVERY, checkpoint.save = 0.0, save_and_die
run.run(within_gibbs(Walk(lambda: time.sleep(0.002))), run.Options(3000, 100, 2, checkpoint=sys.argv[1]))
"""


def test_a_killed_run_resumes_with_its_own_seed(tmp_path):
    path = tmp_path / "run.ckpt"
    ended = subprocess.run([sys.executable, "-c", KILLED, path], cwd=Path(__file__).parents[2], check=False)
    assert ended.returncode == -signal.SIGKILL
    steps = itertools.count()
    resumed = run(within_gibbs(Walk(lambda: next(steps))), Options(3000, 100, 2, checkpoint=path))
    assert next(steps) < 6000
    assert_same(resumed, run(within_gibbs(Walk()), Options(3000, 100, 2, seed=resumed.seed)))


def test_other_checkpoints_are_refused_and_left_alone(tmp_path):
    path = tmp_path / "run.ckpt"
    base = {"draws": 20, "seed": 4, "checkpoint": path, "fingerprint": "a"}
    run(gibbs(), Options(**base))
    good = path.read_bytes()
    for change, message in [
        ({"fingerprint": "b"}, "another model"),
        ({"seed": 5}, "seed=4"),
        ({"thin": 2}, "thin=1"),
    ]:
        with pytest.raises(ModelError, match=message):
            run(gibbs(), Options(**base | change))
    with pytest.raises(ModelError, match="another model"):
        run(gibbs(recover=True), Options(**base))

    def archive(**arrays):
        np.savez(tmp_path / "other.npz", **arrays)
        return (tmp_path / "other.npz").read_bytes()

    with np.load(path) as arrays:
        newer = json.loads(arrays["header"].tobytes()) | {"format": 99}
    for content, message in [
        (good[: len(good) // 2], "truncated"),
        (b"my thesis", "not a checkpoint"),
        (archive(x=np.ones(3)), "not a checkpoint"),
        (archive(header=np.array([{}], dtype=object)), "damaged"),
        (archive(header=np.frombuffer(json.dumps(newer).encode(), np.uint8)), "format 99"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ModelError, match=message):
            run(gibbs(), Options(**base))
        assert path.read_bytes() == content


def test_a_checkpoint_that_cannot_be_written_fails_before_sampling(tmp_path):
    steps = itertools.count()
    with pytest.raises(FileNotFoundError, match="does not exist"):
        run(alone(Walk(lambda: next(steps))), Options(checkpoint=tmp_path / "nowhere" / "run.ckpt"))
    assert next(steps) == 0
