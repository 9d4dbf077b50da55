"""What the tutorials on hard shapes share: a table and contour plots that set samplers side by side."""

import sys
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

import ppl

METHODS = {"Gibbs": "gibbs", "MH": "mh", "NUTS": "nuts", "ARDS": "ards", "AdMit": "admit", "auto": "auto"}


def compare(model, elements, means, sds, draws):
    """Run every method, and print its worst errors against the given moments, in standard deviations."""
    fits, rows = {}, {}
    for label, method in METHODS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ppl.SamplingWarning)  # The table counts them.
            start = time.process_time()
            fit = model.sample(method, draws=draws, chains=2, seed=1)
            seconds = time.process_time() - start
        fits[label] = fit
        ess = min(fit.ess(name) for name in elements)
        rows[label] = {
            "error in means": np.max(np.abs([fit.mean(name) for name in elements] - np.array(means)) / sds),
            "error in sds": np.max(np.abs([fit.sd(name) for name in elements] / np.array(sds) - 1)),
            "least ESS": round(ess),
            "ESS a second": round(ess / seconds),
            "warnings": len(fit.problems()),
        }
    print(pd.DataFrame.from_dict(rows, orient="index").round(3))
    return fits


def contours(fits, x, y, limits):
    """The 50%, 90% and 99% highest-density regions of two elements, saved to a path if the script got one."""
    figure, axes = plt.subplots(2, 3, figsize=(11, 7), sharex=True, sharey=True, layout="constrained")
    for ax, (label, fit) in zip(axes.flat, fits.items(), strict=True):
        counts, *edges = np.histogram2d(fit[x].ravel(), fit[y].ravel(), bins=70, range=limits)
        heights = gaussian_filter(counts, 1.3)
        ordered = np.sort(heights, axis=None)
        levels = ordered[np.searchsorted(ordered.cumsum(), np.array([0.01, 0.1, 0.5]) * ordered.sum())]
        middles = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
        ax.contourf(*middles, heights.T, [*levels, ordered[-1]], colors=["#c6dbef", "#6baed6", "#08519c"])
        ax.set(title=label, xlabel=x, ylabel=y)
        ax.label_outer()
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1])
    else:
        plt.show()
