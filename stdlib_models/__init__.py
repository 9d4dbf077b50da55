"""Econometric models, written in the public language of `ppl`. Each function returns a `ppl.Model`."""

from stdlib_models import datasets
from stdlib_models.autoregressions import ar_regression, autoregression, autoregression_by_roots
from stdlib_models.base import LibraryModel
from stdlib_models.chains import embeddability, markov_chain
from stdlib_models.effects import marginal_effects
from stdlib_models.instruments import instrumental_variables
from stdlib_models.intake.columns import DataWarning
from stdlib_models.limited import (
    logit,
    multinomial_logit,
    negative_binomial,
    ordered_probit,
    poisson,
    probit,
    tobit,
)
from stdlib_models.multivariate import multivariate_probit
from stdlib_models.panels import panel_poisson, panel_probit, panel_regression
from stdlib_models.regimes import (
    break_dates,
    change_point,
    markov_switching,
    mixture,
    regime_probabilities,
    smooth_transition_autoregression,
    threshold_autoregression,
)
from stdlib_models.regression import contaminated_regression, linear_regression, student_t_regression, sur
from stdlib_models.shrinkage import horseshoe, spike_and_slab
from stdlib_models.state_space import local_level, local_trend, time_varying_regression
from stdlib_models.var import impulse_responses, vector_autoregression
from stdlib_models.volatility import arch_regression, garch, stochastic_volatility

__all__ = [
    "DataWarning",
    "LibraryModel",
    "ar_regression",
    "arch_regression",
    "autoregression",
    "autoregression_by_roots",
    "break_dates",
    "change_point",
    "contaminated_regression",
    "datasets",
    "embeddability",
    "garch",
    "horseshoe",
    "impulse_responses",
    "instrumental_variables",
    "linear_regression",
    "local_level",
    "local_trend",
    "logit",
    "marginal_effects",
    "markov_chain",
    "markov_switching",
    "mixture",
    "multinomial_logit",
    "multivariate_probit",
    "negative_binomial",
    "ordered_probit",
    "panel_poisson",
    "panel_probit",
    "panel_regression",
    "poisson",
    "probit",
    "regime_probabilities",
    "smooth_transition_autoregression",
    "spike_and_slab",
    "stochastic_volatility",
    "student_t_regression",
    "sur",
    "threshold_autoregression",
    "time_varying_regression",
    "tobit",
    "vector_autoregression",
]
