"""Two regimes of US growth, each an AR(1), after Hoogerheide, van Dijk and van Oest (2007).

Run `python tutorials/growth_mixture.py [figure.png]`. The first run's times include compilation.

The data do not say which regime is the common one, so the posterior has a mode at each end of p. Where p is
near 0 or 1 the empty regime is free to follow its prior, which makes long, thin ridges. Samplers that take
local steps cross between the modes seldom, and seldom reach the ends of the ridges.
"""

from side_by_side import compare, contours

import ppl
from stdlib_models import datasets

y = datasets.us_growth().growth[:"2001Q4"].to_numpy()

model = ppl.Model()
intercept = model.random("intercept", ppl.Uniform(-4, 4), shape=2)
model.constrain(intercept[0] < intercept[1])
slope = model.random("slope", ppl.Uniform(-1, 1), shape=2)
sigma = model.random("sigma", ppl.LogUniform(0.1, 2))
p = model.random("p", ppl.Uniform(0, 1))
regimes = [ppl.Normal(intercept[j] + slope[j] * y[:-1], sigma) for j in range(2)]
model.observe("y", ppl.Mixture([p, 1 - p], regimes), y[1:])

# Tempered particles, which are not in the comparison, are the yardstick.
elements = ["intercept[0]", "intercept[1]", "slope[0]", "slope[1]", "sigma", "p"]
yardstick = model.sample("smc", draws=40_000, chains=4, seed=1)
means, sds = [yardstick.mean(name) for name in elements], [yardstick.sd(name) for name in elements]

fits = compare(model, elements, means, sds, draws=5000)
print(fits["auto"].modes)
contours(fits, "p", "intercept[0]", [(0, 1), (-4, 2)])
