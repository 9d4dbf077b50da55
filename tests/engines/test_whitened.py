"""The two engines of a whitened sweep, on bare targets that are not the normal they hope for."""

import numpy as np
import pytest

from ppl.engines.following import Follower
from ppl.engines.orbits import Orbits
from tests.engines import targets
from tests.engines.harness import faults, run_chain, sample

both = pytest.mark.parametrize("engine", [Orbits(), Follower()], ids=lambda engine: engine.name)


@both
@pytest.mark.parametrize("dim", [1, 3])
def test_as_a_block_of_a_sweep(engine, dim):
    target, others = targets.block(dim)
    draws, _ = run_chain(engine, target, np.ones(dim), 100_000, others=others)
    assert faults(targets.standardised_sweep(draws), np.zeros(len(draws))) == []


@both
def test_on_a_skewed_target(engine):
    case = targets.case([targets.LOG_GAMMA] * 3)
    points, log_weights, _ = sample(engine, case.target(), case.first, 200_000)
    assert faults(case.standardised(points), log_weights) == []
