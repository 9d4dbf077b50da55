"""Outliers in the stack loss data, after Bauwens, Bos, van Dijk and van Oest (2002).

Run `python tutorials/scale_contamination.py [figure.png]`. The first run's times include compilation.

A share alpha of the errors have kappa times the usual spread. At alpha = 0 the data say nothing of kappa, at
kappa = 1 nothing of alpha, and at alpha = 1 they fix only the product of kappa and sigma. So the mass lies
along the walls of the prior, in ridges that no single ellipse covers.
"""

import numpy as np
from side_by_side import compare, contours

import ppl
from stdlib_models import datasets

data = datasets.stackloss()

model = ppl.Model()
beta = model.random("beta", ppl.Uniform(-30, 30), shape=3)
sigma = model.random("sigma", ppl.Uniform(0, 10))
kappa = model.random("kappa", ppl.Uniform(1, 10))
alpha = model.random("alpha", ppl.Uniform(0, 1))
model.factor("scale_prior", -np.log((1 - alpha) * sigma + alpha * kappa * sigma))
mean = data[["air", "water", "acid"]].to_numpy() @ beta
errors = [ppl.Normal(mean, sigma), ppl.Normal(mean, kappa * sigma)]
model.observe("loss", ppl.Mixture([1 - alpha, alpha], errors), data.loss)

# Tempered particles, which are not in the comparison, are the yardstick.
elements = ["beta[0]", "beta[1]", "beta[2]", "sigma", "kappa", "alpha"]
yardstick = model.sample("smc", draws=20_000, chains=1, seed=1)
means, sds = [yardstick.mean(name) for name in elements], [yardstick.sd(name) for name in elements]

fits = compare(model, elements, means, sds, draws=10_000)
contours(fits, "alpha", "sigma", [(0, 1), (0, 8)])
