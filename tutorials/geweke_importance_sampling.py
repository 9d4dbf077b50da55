"""Importance sampling after Geweke (1989): a two-state Markov chain, and a regression with ARCH errors.

Run `python tutorials/geweke_importance_sampling.py`.
"""

import warnings

import numpy as np
import pandas as pd

import ppl

# The paper's densities live on the parameters' own scales, and so do these.
NORMAL = ppl.ImportanceSampling("normal", transform=False)
SPLIT_NORMAL = ppl.ImportanceSampling("split-normal", transform=False)
# The normal is meant to fail here, and its RNE is the evidence.
warnings.simplefilter("ignore", ppl.SamplingWarning)

# 1. Transitions into and out of malaria: stays in state 1, leaves it, leaves state 2, stays in it.
CASES = {"I": (63, 6, 17, 54), "II": (21, 66, 6, 24), "III": (68, 28, 17, 4)}


def markov_chain(case, embeddable):
    stay_1, leave_1, leave_2, stay_2 = CASES[case]
    model = ppl.Model()
    p1 = model.random("p1", ppl.Uniform(0, 1))
    p2 = model.random("p2", ppl.Uniform(0, 1))
    if embeddable:  # Only then can the chain be a process in continuous time, seen at intervals.
        model.constrain(p1 + p2 < 1)
    model.observe("leave_1", ppl.Binomial(stay_1 + leave_1, p1), leave_1)
    model.observe("leave_2", ppl.Binomial(stay_2 + leave_2, p2), leave_2)
    model.derive("1/p2", 1 / p2)
    return model


rows = {}
for case in CASES:
    for prior in ("flat", "embeddable"):
        model = markov_chain(case, prior == "embeddable")
        for label, engine in (("normal", NORMAL), ("split normal", SPLIT_NORMAL)):
            fit = model.sample(engine, draws=10_000, chains=1, seed=1)
            row = {f"E {name}": fit.mean(name) for name in ("p1", "p2", "1/p2")}
            row |= {f"RNE {name}": fit.rne(name) for name in ("p1", "p2")}
            row["P(embeddable)"] = fit.probability(fit["p1"] + fit["p2"] < 1).value
            rows[case, prior, label] = row
print(pd.DataFrame(rows).T.round(3).to_string())
print("The paper has P(embeddable) = 0.65 in case II and 0.21 in case III, under the flat prior.\n")

# In case I the posterior of p1 is skewed to the right. The normal's tail is too thin there, so a rare draw
# takes a huge weight, and the RNE that it computes for itself is erratic. The split normal widens that side.
model = markov_chain("I", embeddable=False)
for label, engine in (("normal", NORMAL), ("split normal", SPLIT_NORMAL)):
    rne = [model.sample(engine, draws=10_000, chains=1, seed=seed).rne("p1") for seed in range(20)]
    print(
        f"Case I, {label}: RNE of p1 has median {np.median(rne):.2f}, from {min(rne):.3f} to {max(rne):.2f}"
    )
print("The paper has 0.44 and 1.13.\n")

# 2. The ARCH regression, on samples of 200 simulated as in the paper.
T = 200
X = np.column_stack([np.ones(T), np.cos(2 * np.pi * np.arange(1, T + 1) / T)])


def arch_regression(rng):
    errors = np.zeros(T + 50)
    for t in range(2, len(errors)):
        errors[t] = rng.normal(0, np.sqrt(1 + 0.5 * errors[t - 1] ** 2 + 0.25 * errors[t - 2] ** 2))
    y = X @ [1.0, 1.0] + errors[-T:]
    model = ppl.Model()
    beta = model.random("beta", ppl.Flat(), shape=2)
    gamma = model.random("gamma", ppl.Flat(lower=0), shape=2)
    squares = (y - X @ beta) ** 2
    variance = gamma[0] + gamma[1] * (2 * squares[1:-1] + squares[:-2])
    model.observe("y", ppl.Normal(X[2:] @ beta, var=variance), y[2:])
    return model


DENSITIES = {
    "normal": NORMAL,
    "split normal": SPLIT_NORMAL,
    "t": ppl.ImportanceSampling("t", df=99, transform=False),
    "split t": ppl.ImportanceSampling("split-t", df=99, transform=False),
}
rng, records = np.random.default_rng(1), []
for _ in range(9):
    model = arch_regression(rng)
    for label, engine in DENSITIES.items():
        fit = model.sample(engine, draws=10_000, chains=1, seed=1)
        record = {f"RNE {name}": fit.rne(name) for name in ("beta[0]", "beta[1]", "gamma[0]", "gamma[1]")}
        records.append({"density": label, **record, "omega 1": fit.weight_diagnostics().omega_1})
print("ARCH regression, medians over 9 samples:")
print(pd.DataFrame(records).groupby("density", sort=False).median().round(2).to_string())
