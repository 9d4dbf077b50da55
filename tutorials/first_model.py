"""A first model: the return to schooling for working women in Mroz's 1975 sample."""

import numpy as np

import ppl
from stdlib_models import datasets

women = datasets.mroz().dropna(subset="lwage")
X = np.column_stack([np.ones(len(women)), women.educ, women.exper, women.exper**2 / 100])

# Declare the unknowns with their priors, and then the data. Expressions are ordinary NumPy.
model = ppl.Model()
beta = model.random("beta", ppl.Normal(0, 10), labels=["const", "educ", "exper", "exper2"])
sigma2 = model.random("sigma2", ppl.InverseGamma(2, scale=1))
model.observe("log wage", ppl.Normal(X @ beta, var=sigma2), women.lwage)

# Any function of the unknowns can be recorded with the draws.
model.derive("raise per year of school, %", 100 * (np.exp(beta[1]) - 1))

# The compiler finds that both blocks are conjugate, and shows their full conditionals.
print(model, model.plan(), sep="\n\n", end="\n\n")

fit = model.sample(seed=1)
print(fit.summary(), end="\n\n")
print(
    "P(a year of school raises wages by over 10%):", fit.probability(fit["raise per year of school, %"] > 10)
)
