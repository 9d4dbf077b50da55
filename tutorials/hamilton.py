"""Hamilton's (1989) model of US growth: an AR(4) around a mean that switches with the business cycle."""

import ppl
from stdlib_models import datasets

growth = datasets.us_growth().growth

model = ppl.Model()
mean = model.random("mean", ppl.Normal([-0.5, 1.0], 0.7), labels=["recession", "expansion"])
model.constrain(mean[0] < mean[1])  # Otherwise the two regimes could trade names.
P = model.random("P", ppl.Dirichlet([[8, 2], [1, 19]]))
regime = model.random("regime", ppl.MarkovChain([0.2, 0.8], P), shape=len(growth))
phi = model.random("phi", ppl.Normal(0, 0.3), shape=4)
model.constrain(ppl.is_stationary(phi))
sigma2 = model.random("sigma2", ppl.InverseGamma(2, scale=1))
model.observe("growth", ppl.AR(phi, mean[regime], var=sigma2), growth)
model.derive("quarters in a recession", 1 / P[0, 1])

# Each quarter's growth depends on five regimes, its own and the four before. The compiler sees that, and
# filters a chain of 32 states. The stationary start of the AR needs an accept step for phi.
print(model.plan("gibbs"), end="\n\n")
fit = model.sample("gibbs", draws=4000, seed=1)
print(fit.summary(), end="\n\n")

in_recession = (fit["regime"] == 0).mean(axis=(0, 1))
print("Quarters more likely than not in recession:", *growth.index[in_recession > 0.5].astype(str))
