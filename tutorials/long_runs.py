"""Running for as long as it takes, safely, and in several processes.

The model gives daily oil returns heavy tails and a constant scale. This needs the cluster extra.
"""

import functools
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import ppl
from stdlib_models import datasets

returns = datasets.oil_returns().ret


def oil_model(first: int, last: int) -> ppl.Model:
    model = ppl.Model()
    drift = model.random("drift", ppl.Normal(0, 1))
    scale = model.random("scale", ppl.HalfNormal(5))
    model.observe("returns", ppl.StudentT(4, drift, scale), returns[str(first) : str(last)])
    return model


def main() -> None:
    model = oil_model(2011, 2018)
    whole = model.sample(draws=1000, seed=1)

    extended = model.sample(draws=400, seed=1).extend(600)
    print("400 draws and 600 more equal 1,000 at once:", np.array_equal(extended["scale"], whole["scale"]))

    enough = model.sample(draws=400, seed=1, min_ess=10_000)
    print(
        f"min_ess=10,000 took {enough.draws:,} draws a chain; the scale's ESS is {enough.ess('scale'):,.0f}."
    )

    # Had the first call been killed, the second would go on from where it was.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.checkpoint"
        model.sample(draws=1000, seed=1, checkpoint=path)
        resumed = model.sample(draws=1000, checkpoint=path)
    print("The checkpoint gives the same draws:", np.array_equal(resumed["scale"], whole["scale"]))

    windows = {year: functools.partial(oil_model, year - 1, year) for year in range(2012, 2019)}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        spread = model.sample(draws=1000, seed=1, executor=pool)
        fits = ppl.sample_many(windows, pool, draws=1000, seed=1)
    print("So do other processes:", np.array_equal(spread["scale"], whole["scale"]), end="\n\n")

    print("Rolling windows of two years, by their last year:")
    print(ppl.table(fits, digits=2))


# Spawned workers import this file, and must not start the work again.
if __name__ == "__main__":
    main()
