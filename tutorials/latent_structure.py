"""Rules compose: a probit with random effects, and a local level with a gap, need no sampler of their own."""

import numpy as np
import pandas as pd

import ppl
from stdlib_models import datasets

# Union membership in a panel of young men. The effects are written centred, as in a textbook.
men = datasets.wage_panel()
person, people = pd.factorize(men.nr)
model = ppl.Model()
beta = model.random("beta", ppl.Normal(0, 5), labels=["const", "married", "black"])
spread = model.random("spread", ppl.HalfCauchy(1))
effect = model.random("effect", ppl.Normal(0, spread), shape=len(people))
X = np.column_stack([np.ones(len(men)), men.married, men.black])
model.observe("union", ppl.Bernoulli(probit=X @ beta + effect[person]), men.union)

# "gibbs" augments until every block has a closed form. "auto" prefers a plan that mixes better.
print(model.plan("gibbs"), model.plan(), sep="\n\n", end="\n\n")
print(model.sample(seed=1, keep=["beta", "spread"]).summary(), end="\n\n")

# The flow of the Nile, with ten years struck out. The level is integrated out, and drawn back afterwards.
flow = datasets.nile().iloc[:, 0].astype(float)
flow.iloc[40:50] = np.nan
model = ppl.Model()
drift, noise = model.random("drift", ppl.HalfNormal(100)), model.random("noise", ppl.HalfNormal(300))
level = model.random("level", ppl.RandomWalk(ppl.Normal(1000, 1000), drift), shape=len(flow))
model.observe("flow", ppl.Normal(level, noise), flow)
print(model.plan(), end="\n\n")
print(model.sample(seed=1).summary(["drift", "noise", "flow_missing"]))
