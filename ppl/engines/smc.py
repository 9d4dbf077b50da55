"""Sequential Monte Carlo: particles are reweighted, resampled and moved as the posterior is brought in."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppl.engines.approximate import Pool, refine, report_modes
from ppl.engines.base import ENGINES, Report, State, WeightedDraws, WeightedEngine
from ppl.engines.fitting import NEW_DF
from ppl.engines.mixture import TMixture
from ppl.engines.options import require_between, require_count, too_large
from ppl.engines.particles import Stage, Swarm
from ppl.engines.search import Survey
from ppl.engines.target import Target

_LARGEST = 60


def _mixture(state: State, stage: int) -> TMixture:
    return TMixture(*(state[f"{key} {stage}"] for key in ("weights", "locations", "scales", "df")))


@dataclass(frozen=True)
class SMC(WeightedEngine):
    """Adaptively tempered particles, from a wide density that covers every mode found.

    A pilot run chooses the temperatures and the moves. The runs that are kept repeat them, so their mean
    weight estimates the marginal likelihood without the bias of adapting as they go.

    survival: the share of the effective sample size that each step in temperature keeps.
    renewal: the share of their memory that the particles lose by moving at each temperature.
    pilot: the particles in the pilot run. None gives 2,000 and 200 for each unknown.
    """

    survival: float = 0.6
    renewal: float = 0.9
    pilot: int | None = None
    transform: bool = True
    name: ClassVar[str] = "smc"

    def __post_init__(self) -> None:
        require_between(self, "survival", 0, 1)
        require_between(self, "renewal", 0, 1)
        if self.pilot is not None:
            require_count(self, "pilot", 100, 10**7)

    def refusal(self, target: Target) -> str | None:
        return too_large("SMC", target.dim, _LARGEST)

    def prepare(self, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        survey = Survey(target, x, rng)
        survey.scour()
        base = survey.reference(0.3)
        count = self.pilot or 2000 + 200 * target.dim
        swarm = Swarm(target, base, count, rng)
        room = min(count // (target.dim * (target.dim + 3) + 100), 16)
        stages = swarm.anneal(self.survival, self.renewal, len(base) + room)
        if stages[-1].rounds > 1:
            # Particles that are stranded where the last mixture is thin would stay there as copies.
            last = refine(Pool(target, rng), stages[-1].mixture, 0.7)
            stages[-1] = stages[-1]._replace(mixture=last, rounds=2 * stages[-1].rounds)
        survey.follow(rng.permutation(swarm.points), 12)
        shared = {"stages": np.array([(stage.beta, stage.stride, stage.rounds) for stage in stages])}
        for number, mixture in enumerate([base, *(stage.mixture for stage in stages)]):
            shared |= {f"{key} {number}": value for key, value in mixture.as_state().items() if key != "rows"}
        flags = {"exhausted": np.array([int(survey.exhausted)]), "funnel": np.array([int(survey.funnel)])}
        return shared | survey.mixture(NEW_DF).as_state() | flags

    def draw(self, shared: State, target: Target, count: int, rng: np.random.Generator) -> WeightedDraws:
        swarm, acceptance = Swarm(target, _mixture(shared, 0), count, rng), 0.0
        for number, (beta, stride, rounds) in enumerate(shared["stages"], 1):
            acceptance = swarm.replay(Stage(beta, _mixture(shared, number), stride, int(rounds)))
        masses = TMixture.from_state(shared).responsibilities(swarm.points).mean(0)
        results = {
            "masses": masses,
            "level": swarm.log_weights[:1].copy(),
            "acceptance": np.array([acceptance]),
        }
        return WeightedDraws(swarm.points, swarm.log_weights, shared | results)

    def report(self, states: list[State]) -> Report:
        first, levels = states[0], np.concatenate([state["level"] for state in states])
        acceptance = float(np.mean([state["acceptance"] for state in states]))
        statistics = {"temperatures": float(len(first["stages"])), "acceptance": acceptance}
        report = Report(statistics=statistics, proposal=_mixture(first, len(first["stages"])))
        if np.ptp(levels) > 1:
            report.warnings.append(
                f"The SMC runs disagree on the log marginal likelihood by {np.ptp(levels):.1f}, so some have "
                "missed part of the posterior's mass. Ask for more draws, or raise survival and renewal."
            )
        masses = np.mean([state["masses"] for state in states], axis=0)
        order = np.argsort(-masses)[: np.count_nonzero(masses > 1e-4)]
        found = {"modes": first["locations"][order], "masses": masses[order] / masses[order].sum()}
        return report_modes(report, first | found)


ENGINES["smc"] = SMC
