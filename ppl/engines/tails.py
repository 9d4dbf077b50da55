"""A test for tails that fall too slowly for the density to integrate."""

import numpy as np

from ppl.engines.target import Target
from ppl.errors import ModelError

_RADII = np.array([1e6, 1e10, 1e14, 1e18])


def require_integrable(target: Target, x: np.ndarray, axes: np.ndarray) -> None:
    """Raise if some cone or tube that runs out from `x` holds as much mass in each further decade.

    `axes` are rows as long as the density's widths. A cone's cross-section grows as r^(dim − 1), and a tube
    along one coordinate keeps its own.
    """
    if target.proper:
        return
    dim = target.dim
    widths = np.sqrt((axes**2).sum(0))
    oblique = np.cos(np.outer([1.0, 2.3], np.arange(1, dim + 1))) @ axes
    rays = np.concatenate([oblique, -oblique, np.diag(widths), -np.diag(widths)])
    powers = np.repeat([dim, 1], [4, 2 * dim])
    previous = np.full(len(rays), -np.inf)
    for radius in _RADII:
        masses = target.log_density(x + radius * rays) + powers * np.log(radius)
        level = (masses > -np.inf) & (masses > previous - 0.01)
        rays, powers, previous = rays[level], powers[level], masses[level]
        if not len(rays):
            return
    for ray in rays:
        far = x + _RADII[-1] * ray
        beside = np.maximum(*target.log_density(far + np.vstack([axes, -axes]) / 10).reshape(2, -1))
        if beside.min() > target.log_density(far) - 5:
            names = [target.names[j] if target.names else f"coordinate {j}" for j in np.flatnonzero(ray)]
            raise ModelError(
                f"The posterior is improper: its density falls too slowly in {', '.join(names[:8])} to have "
                "a finite integral. Give a proper prior, or bounds."
            )
