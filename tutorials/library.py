"""Use a library model, extend it, and add a model and a distribution of your own."""

import numpy as np

import ppl
import stdlib_models
from stdlib_models import datasets

# A library function returns an ordinary model. Printing it shows the priors and how the data was read.
women = datasets.mroz()
model = stdlib_models.probit("inlf ~ educ + exper + I(exper**2) + age + kidslt6", women)
print(model)

# To extend it, take its variables by name and declare more. Here: the experience at which participation
# peaks, the belief that there is such a peak, and an earlier study's estimate of the effect of schooling.
beta = model["beta"]
model.constrain(beta[3] < -1e-4)
model.derive("peak", -beta[2] / (2 * beta[3]))
model.observe("earlier_estimate", ppl.Normal(beta[1], 0.03), 0.10)
fit = model.sample(seed=1)
print(fit.summary())

# Experience acts through two terms, and its marginal effect counts both.
print(stdlib_models.marginal_effects(fit.resample(250)).summary())

# New data goes through the same formula.
cases = {"educ": [12, 16], "exper": [5, 5], "age": [35, 35], "kidslt6": [1, 1]}
print("Probability of working:", fit.predict(cases, seed=1).mean("y"))


# A new distribution needs only its log density. `domain` guards the parameters and `draw` allows prediction.
class AsymmetricLaplace(ppl.Distribution):
    """`loc` is the quantile at `level`."""

    def __init__(self, loc, scale, level):
        self.loc, self.scale, self.level = loc, scale, level

    def domain(self):
        return {"scale must be positive": self.scale > 0}

    def log_density(self, x):
        z = (x - self.loc) / self.scale
        return np.log(self.level * (1 - self.level) / self.scale) - 0.5 * np.abs(z) - (self.level - 0.5) * z

    def draw(self, rng, shape):
        up, down = rng.standard_exponential((2, *shape))
        return self.loc + self.scale * (up / self.level - down / (1 - self.level))


# A new model is a function. LibraryModel adds two things to ppl.Model: `input` remembers how to read a
# frame, so that predictions take frames, and `parameter` declares a prior that `priors=` can replace.
def quantile_regression(data, outcome, regressors, level, priors=None):
    model = stdlib_models.LibraryModel(f"Quantile regression at {level}", priors)
    X = model.input("X", data, lambda frame: frame[regressors])
    y = model.input("outcome", data, lambda frame: frame.get(outcome))
    spread = data[outcome].std()
    centre = model.parameter("centre", ppl.Normal(data[outcome].mean(), 10 * spread))
    beta = model.parameter("beta", ppl.Normal(0, 10 * spread / data[regressors].std()))
    scale = model.parameter("scale", ppl.InverseGamma(1, scale=spread / 10))
    quantile = centre + (X - data[regressors].mean().to_numpy()) @ beta
    model.observe("y", AsymmetricLaplace(quantile, scale, level), y)
    return model.finished()


# The compiler plans it like any other. The likelihood is a working one, so treat the intervals with care.
workers = women.dropna()
for level in 0.1, 0.9:
    fit = quantile_regression(workers, "lwage", ["educ", "exper"], level).sample(seed=1)
    below = np.mean(workers.lwage.to_numpy() < fit.predict(workers[["educ", "exper"]]).quantile("y", level))
    print(f"Level {level}: return to schooling {fit.mean('beta[educ]'):.3f}; {below:.0%} of wages lie below")
print(fit.plan)
