"""Bayesian econometrics: write the model, and a compiler derives the sampler."""

import importlib
from typing import TYPE_CHECKING, Any

from ppl.distributions.base import Distribution, Support
from ppl.distributions.composite import Censored, Mixture, Truncated
from ppl.distributions.discrete import (
    Bernoulli,
    Binomial,
    Categorical,
    DiscreteUniform,
    Multinomial,
    NegativeBinomial,
    OrderedLogit,
    OrderedProbit,
    Poisson,
)
from ppl.distributions.matrix import LKJ, InverseWishart, MatrixNormal, Wishart
from ppl.distributions.positive import (
    Beta,
    ChiSquared,
    Exponential,
    Gamma,
    HalfCauchy,
    HalfNormal,
    HalfStudentT,
    InverseGamma,
    LogNormal,
    LogUniform,
    Weibull,
)
from ppl.distributions.processes import AR, LinearStates, MarkovChain, RandomWalk, is_stationary
from ppl.distributions.real import Cauchy, Flat, Laplace, Logistic, Normal, StudentT, Uniform
from ppl.distributions.vector import Dirichlet, MvNormal, MvProbit, MvStudentT
from ppl.engines.base import Engine, Report, WeightedDraws, WeightedEngine
from ppl.engines.target import Target
from ppl.errors import ModelError, SamplingWarning
from ppl.language.expression import Expr, array
from ppl.language.scan import scan
from ppl.model import Model
from ppl.plan import Plan
from ppl.posterior.draws import Draws
from ppl.posterior.fit import Fit
from ppl.version import __version__

# These are imported at first use, since most programs need few of them and start-up time counts.
if TYPE_CHECKING:
    from ppl.engines.admit import AdMit, AdMitIS
    from ppl.engines.ards import ARDS, ARIS
    from ppl.engines.griddy import Griddy
    from ppl.engines.importance import ImportanceSampling
    from ppl.engines.metropolis import MH
    from ppl.engines.mixture import TMixture
    from ppl.engines.nuts import NUTS
    from ppl.engines.rejection import Rejection
    from ppl.engines.slice import Slice
    from ppl.engines.smc import SMC
    from ppl.engines.tempering import Tempering
    from ppl.evidence.comparison import Comparison, compare
    from ppl.evidence.jumps import sample_models
    from ppl.evidence.nested import savage_dickey
    from ppl.evidence.result import Evidence
    from ppl.posterior.storage import load
    from ppl.posterior.tables import table
    from ppl.runtime.many import sample_many

_LATE = {
    "engines.admit": ["AdMit", "AdMitIS"],
    "engines.ards": ["ARDS", "ARIS"],
    "engines.griddy": ["Griddy"],
    "engines.importance": ["ImportanceSampling"],
    "engines.metropolis": ["MH"],
    "engines.mixture": ["TMixture"],
    "engines.nuts": ["NUTS"],
    "engines.rejection": ["Rejection"],
    "engines.slice": ["Slice"],
    "engines.smc": ["SMC"],
    "engines.tempering": ["Tempering"],
    "evidence.comparison": ["Comparison", "compare"],
    "evidence.jumps": ["sample_models"],
    "evidence.nested": ["savage_dickey"],
    "evidence.result": ["Evidence"],
    "posterior.storage": ["load"],
    "posterior.tables": ["table"],
    "runtime.many": ["sample_many"],
}


def __getattr__(name: str) -> Any:
    for module, names in _LATE.items():
        if name in names:
            return getattr(importlib.import_module(f"ppl.{module}"), name)
    raise AttributeError(f"module 'ppl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


__all__ = [
    "AR",
    "ARDS",
    "ARIS",
    "LKJ",
    "MH",
    "NUTS",
    "SMC",
    "AdMit",
    "AdMitIS",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Cauchy",
    "Censored",
    "ChiSquared",
    "Comparison",
    "Dirichlet",
    "DiscreteUniform",
    "Distribution",
    "Draws",
    "Engine",
    "Evidence",
    "Exponential",
    "Expr",
    "Fit",
    "Flat",
    "Gamma",
    "Griddy",
    "HalfCauchy",
    "HalfNormal",
    "HalfStudentT",
    "ImportanceSampling",
    "InverseGamma",
    "InverseWishart",
    "Laplace",
    "LinearStates",
    "LogNormal",
    "LogUniform",
    "Logistic",
    "MarkovChain",
    "MatrixNormal",
    "Mixture",
    "Model",
    "ModelError",
    "Multinomial",
    "MvNormal",
    "MvProbit",
    "MvStudentT",
    "NegativeBinomial",
    "Normal",
    "OrderedLogit",
    "OrderedProbit",
    "Plan",
    "Poisson",
    "RandomWalk",
    "Rejection",
    "Report",
    "SamplingWarning",
    "Slice",
    "StudentT",
    "Support",
    "TMixture",
    "Target",
    "Tempering",
    "Truncated",
    "Uniform",
    "Weibull",
    "WeightedDraws",
    "WeightedEngine",
    "Wishart",
    "__version__",
    "array",
    "compare",
    "is_stationary",
    "load",
    "sample_many",
    "sample_models",
    "savage_dickey",
    "scan",
    "table",
]
