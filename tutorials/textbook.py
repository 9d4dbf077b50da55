"""Four small posteriors whose answers are known, from Hoogerheide, van Dijk and van Oest, and from Chib."""

import numpy as np

import ppl

# Monty Hall. You pick door 0 and the host opens door 2. Row i is what he does if the car is behind door i.
host = ppl.array([[0, 0.5, 0.5], [0, 0, 1], [0, 1, 0]])
for prior in ([1 / 3, 1 / 3, 1 / 3], [0.6, 0.2, 0.2]):
    model = ppl.Model()
    car = model.random("car", ppl.Categorical(prior))
    model.observe("opened", ppl.Categorical(host[car]), 2)
    behind = model.sample(draws=20_000, seed=1)["car"][..., None] == np.arange(3)
    print("Monty Hall:", np.round(prior, 2), "becomes", behind.mean(axis=(0, 1)).round(2))

# A normal mean with known variance. The posterior precision is the sum of the prior's and the data's.
model = ppl.Model()
model.observe("y", ppl.Normal(model.random("mu", ppl.Normal(0, 1)), 2), [1.2, 0.4, 2.9, 1.5])
fit = model.sample(seed=1)
print(f"Normal mean: {fit.mean('mu'):.2f} ± {fit.sd('mu'):.2f}; exactly 0.75 ± {0.5**0.5:.2f}")

# A team wins the World Series in four straight games. Is it the better team? The posterior is Beta(5, 1).
model = ppl.Model()
model.observe("won", ppl.Bernoulli(model.random("p", ppl.Uniform(0, 1))), [1, 1, 1, 1])
fit = model.sample(seed=1)
print(f"World Series: P(p > 1/2) = {fit.probability(fit['p'] > 0.5).value:.3f}; exactly {1 - 0.5**5:.3f}")

# A constraint turns a conditional into a truncated one: here, a trivariate normal in the positive orthant.
model = ppl.Model()
x = model.random("x", ppl.MvNormal([0.5, 1.0, 1.5], cov=0.3 * np.eye(3) + 0.7))
model.constrain(x > 0)
print(model.plan("gibbs"), model.sample("gibbs", seed=1).summary(), sep="\n")
