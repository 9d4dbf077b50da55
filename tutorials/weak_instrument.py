"""The return to schooling in Card's data, with a weak instrument: growing up near a two-year college.

Run `python tutorials/weak_instrument.py [figure.png]`. The first run's times include compilation.

Where the instrument's coefficient pi is zero, the return beta is not identified. The posterior has a ridge
there that runs the whole length of beta's prior, and a second part at negative pi.
"""

import numpy as np
from side_by_side import compare, contours

import ppl
from stdlib_models import datasets

data = datasets.card()
controls = np.column_stack([np.ones(len(data)), data.exper**2, data[["exper", "black", "smsa", "south"]]])
raw = data[["lwage", "educ", "nearc2"]].to_numpy()
wage, educ, near = (raw - controls @ np.linalg.lstsq(controls, raw)[0]).T

model = ppl.Model()
beta = model.random("beta", ppl.Uniform(-2, 2))
pi = model.random("pi", ppl.Uniform(-1, 1))
cov = model.random("cov", ppl.InverseWishart(3, scale=0.01 * np.eye(2)))
mean = np.stack([beta * educ, pi * near], axis=1)
model.observe("y", ppl.MvNormal(mean, cov=cov), np.column_stack([wage, educ]))

# With the covariance integrated out the posterior is |0.01 I + E'E|^(-(n + 3) / 2) for the residuals E, so
# a grid gives the exact answer.
grid = np.stack(np.meshgrid(np.arange(-1.995, 2, 0.01), np.arange(-0.999, 1, 0.002)), axis=-1).reshape(-1, 2)
loadings = np.zeros((len(grid), 2, 3))
loadings[:, 0, 0], loadings[:, 1, 1] = 1, 1
loadings[:, 0, 1], loadings[:, 1, 2] = -grid.T
columns = np.stack([wage, educ, near])
squares = 0.01 * np.eye(2) + loadings @ (columns @ columns.T) @ loadings.swapaxes(1, 2)
log_heights = -(len(wage) + 3) / 2 * np.linalg.slogdet(squares)[1]
heights = np.exp(log_heights - log_heights.max())
means = np.average(grid, axis=0, weights=heights)
sds = np.sqrt(np.average((grid - means) ** 2, axis=0, weights=heights))

fits = compare(model, ["beta", "pi"], means, sds, draws=10_000)
print("95% highest-density region of beta:", np.round(fits["auto"].hpd("beta"), 2).tolist())
contours(fits, "beta", "pi", [(-2, 2), (-0.15, 0.35)])
