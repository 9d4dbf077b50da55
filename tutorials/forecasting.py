"""Forecast US growth with three models, check them against the data, and score them on quarters held back.

Run `python tutorials/forecasting.py`. It saves forecasting.png in the working directory.
"""

import numpy as np

import ppl
from stdlib_models import datasets

growth = datasets.us_growth().growth
past, future = growth[:"2004Q4"], growth["2005Q1":"2006Q4"]


def autoregression(volatility):
    """An AR(2) whose shocks have a constant, a GARCH or a stochastic variance."""
    model = ppl.Model()
    # A slice of this input is observed, so a simulation feeds its own draws back into the lags.
    y = model.data("growth", past)
    c = model.random("c", ppl.Normal(0, 1), labels=["const", "lag1", "lag2"])
    mean = c[0] + c[1] * y[1:-1] + c[2] * y[:-2]
    if volatility == "constant":
        variance = model.random("sigma2", ppl.InverseGamma(2, scale=1))
    elif volatility == "GARCH":
        omega = model.random("omega", ppl.HalfNormal(0.5))
        a = model.random("a", ppl.Uniform(0, 1), shape=2)
        model.constrain(a.sum() < 1)
        shocks = y[2:] - mean
        variance = ppl.scan(lambda h, e: omega + a[0] * e**2 + a[1] * h, past.var(), shocks[:-1])
    else:
        drift = model.random("drift", ppl.InverseGamma(3, scale=0.05))
        variance = np.exp(model.random("h", ppl.RandomWalk(ppl.Normal(0, 1), var=drift), shape=mean.shape))
    model.observe("y", ppl.Normal(mean, var=variance), y[2:])
    return model


def calming(y):
    """The spread of the last twenty years over that of the years before."""
    return y[..., -80:].std(axis=-1) / y[..., :-80].std(axis=-1)


print(f"In the data, the last twenty years are {calming(past[2:].to_numpy()):.2f} times as volatile.\n")
fits = {}
for volatility in ["constant", "GARCH", "stochastic"]:
    fit = fits[volatility] = autoregression(volatility).sample(seed=1)

    # Could the model have made such data? A probability near zero says no.
    replicated = fit.predict(seed=1)
    as_calm = replicated.probability(calming(replicated["y"]) <= calming(past[2:].to_numpy()))

    # Each held-back quarter is scored given those before it. Higher is better.
    score = fit.log_score({"growth": future}, steps=len(future), seed=1)
    print(
        f"{volatility:>10}: P(as calm) {as_calm.value:.3f}, log score {score.log:.2f} (nse {score.nse:.2f})"
    )

# A forecast is a set of draws like any other. It carries the lags and the latent variance forward.
forecast = fits["stochastic"].predict(steps=len(future), seed=1)
print(f"\n{forecast.summary('y')}")

# Whole paths are drawn, so an event that spans several quarters is a matter of counting.
falling = forecast["y"] < 0
recession = forecast.probability((falling[..., 1:] & falling[..., :-1]).any(axis=-1))
print(f"\nTwo falling quarters in a row by 2006Q4: {recession.value:.3f} (nse {recession.nse:.3f})")

forecast.plot.fan("y", data=growth["2000Q1":"2006Q4"]).savefig("forecasting.png")
