"""Running for as long as it takes, safely, and in several processes.

The data is a simulated regression with heavy tails whose slope drifts. This needs the cluster extra.
"""

import functools
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import ppl

rng = np.random.default_rng(1)
market = rng.normal(0, 1, 600)
true_slope = np.linspace(0.5, 1.5, 600)
returns = true_slope * market + 0.5 * rng.standard_t(4, 600)


def market_model(start: int, stop: int) -> ppl.Model:
    model = ppl.Model()
    slope = model.random("slope", ppl.Normal(1, 1))
    scale = model.random("scale", ppl.HalfNormal(2))
    model.observe("returns", ppl.StudentT(4, slope * market[start:stop], scale), returns[start:stop])
    return model


def main() -> None:
    model = market_model(0, 600)
    whole = model.sample(draws=1000, seed=1)

    extended = model.sample(draws=400, seed=1).extend(600)
    print("400 draws and 600 more equal 1,000 at once:", np.array_equal(extended["slope"], whole["slope"]))

    enough = model.sample(draws=400, seed=1, min_ess=10_000)
    print(
        f"min_ess=10,000 took {enough.draws:,} draws a chain; the slope's ESS is {enough.ess('slope'):,.0f}."
    )

    # Had the first call been killed, the second would go on from where it was.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.checkpoint"
        model.sample(draws=1000, seed=1, checkpoint=path)
        resumed = model.sample(draws=1000, checkpoint=path)
    print("The checkpoint gives the same draws:", np.array_equal(resumed["slope"], whole["slope"]))

    windows = {stop: functools.partial(market_model, stop - 100, stop) for stop in range(100, 601, 100)}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        spread = model.sample(draws=1000, seed=1, executor=pool)
        fits = ppl.sample_many(windows, pool, draws=1000, seed=1)
    print("So do other processes:", np.array_equal(spread["slope"], whole["slope"]), end="\n\n")

    truth = [true_slope[stop - 100 : stop].mean() for stop in windows]
    print("Rolling windows, by their last day:")
    print(ppl.table(fits, "slope", digits=2, extra={"true slope": truth}))


# Spawned workers import this file, and must not start the work again.
if __name__ == "__main__":
    main()
