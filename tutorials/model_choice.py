"""Choosing between models by their marginal likelihoods.

First the three correlation structures that Chib (2001, section 10.2) compares on the Ohio wheeze data, and
then one, two or three regimes for US growth.
"""

import numpy as np

import ppl
from stdlib_models import datasets

# Each of 537 children was seen at four ages. How are a child's four outcomes correlated?
visits = datasets.wheeze()
X = np.column_stack([np.ones(len(visits)), visits.age, visits.smoke, visits.age * visits.smoke])
years_apart = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))


def wheeze_model(structure):
    model = ppl.Model()
    if structure == "unrestricted":
        corr = model.random("corr", ppl.LKJ(4, eta=1))
    else:
        rho = model.random("rho", ppl.Truncated(ppl.Normal(0, 1), lower=-1, upper=1))
        if structure == "equicorrelated":
            # Below -1/3 this is no correlation matrix. The constraint gives that prior mass to the rest.
            model.constrain(rho > -1 / 3)
            corr = np.where(years_apart == 0, 1.0, rho)
        else:
            corr = np.stack([1.0, rho, rho**2, rho**3])[years_apart]
    beta = model.random("beta", ppl.Normal(0, var=10), shape=4, labels=["const", "age", "smoke", "age:smoke"])
    model.observe("y", ppl.MvProbit((X @ beta).reshape(-1, 4), corr), visits.resp.to_numpy().reshape(-1, 4))
    return model


structures = ["unrestricted", "equicorrelated", "toeplitz"]
wheeze = ppl.compare({name: wheeze_model(name).sample(draws=1000, seed=1) for name in structures})
print(wheeze, "\n")

# Each estimate says which constants went into it. Chib's priors are normalised differently, so his figures
# differ a little, but he too finds for equal correlations.
print(wheeze.evidence["equicorrelated"], "\n")

# The effect of a mother's smoking, averaged over the structures by their probabilities.
averaged = wheeze.average("beta")
print(f"Smoking: {averaged.mean('beta[smoke]'):.3f} (sd {averaged.sd('beta[smoke]'):.3f})\n")

# US growth as a mixture of autoregressions, whose regimes differ in intercept and variance. Every model
# conditions on the same first quarter, since only models of the same data can be compared.
growth = datasets.us_growth().growth.to_numpy()


def growth_model(count):
    model = ppl.Model()
    slope = model.random("slope", ppl.Uniform(-1, 1))
    intercept = model.random("intercept", ppl.Normal(0.5, 1), shape=count)
    variance = model.random("variance", ppl.InverseGamma(2, scale=0.5), shape=count)
    regimes = [ppl.Normal(intercept[j] + slope * growth[:-1], var=variance[j]) for j in range(count)]
    if count == 1:
        model.observe("y", regimes[0], growth[1:])
    else:
        shares = model.random("shares", ppl.Dirichlet(np.full(count, 2.0)))
        model.observe("y", ppl.Mixture(shares, regimes), growth[1:])
    return model


fits = {count: growth_model(count).sample("gibbs", seed=1) for count in (1, 2, 3)}
regimes = ppl.compare(fits, prior={1: 2, 2: 1, 3: 1})
print(regimes, "\n")

# Three regimes can be numbered in 3! ways. All are counted, whether or not the chains switched labels.
print(regimes.evidence[3], "\n")

# A chain that jumps between the models finds the same probabilities.
print(ppl.sample_models(fits, prior={1: 2, 2: 1, 3: 1}, seed=1))
