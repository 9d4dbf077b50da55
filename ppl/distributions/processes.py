"""Processes, with time on the first axis. The whole path is one value."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ppl.distributions.base import HALF_LOG_TAU, Distribution, Support, choose_category, one_of, probabilities
from ppl.distributions.real import Spread
from ppl.distributions.vector import MvNormal, as_vector, correlated, definite, square
from ppl.errors import ModelError
from ppl.language.display import describe
from ppl.language.expression import Expr, Shape, array
from ppl.language.linalg import is_definite, log_determinant, quadratic_forms

_SQUARINGS = 24


class Process(Distribution):
    """In `draw`, each parameter has one leading axis for the draws, and then its own shape."""

    def _natural_shape(self) -> Shape | None:
        return None

    def _event_rank(self) -> int:
        return 1

    def _fits(self, shape: Shape) -> bool:
        return bool(shape)

    def _mapped(self, function: Callable[[Expr, int], Any]) -> Any:
        return super()._mapped(lambda parameter, rank: function(parameter, parameter.ndim))

    def log_density(self, x: Any) -> Any:
        return sum(np.sum(piece) for piece in self._pieces(array(x)))

    def _continue(self, rng: np.random.Generator, past: np.ndarray, length: int) -> np.ndarray:
        """Paths (draws, length, ...) that begin with `past`, which may be empty."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self._continue(rng, np.empty((shape[0], 0, *shape[2:])), shape[1])


def _extended(past: np.ndarray, length: int) -> np.ndarray:
    path = np.empty((len(past), length, *past.shape[2:]))
    path[:, : past.shape[1]] = past
    return path


def _against(parameter: np.ndarray, shape: Shape, rank: int = 0) -> np.ndarray:
    """A parameter (draws, ...), padded so that all but its last `rank` axes broadcast against `shape`."""
    padding = len(shape) + rank - parameter.ndim
    return parameter.reshape(len(parameter), *[1] * padding, *parameter.shape[1:])


def _draw_first(first: Distribution, rng: np.random.Generator, shape: Shape) -> np.ndarray:
    """The first values, whose parameters `Process._mapped` left unaligned."""
    batch = shape[: len(shape) - first._event_rank()]
    wrapped = first._mapped(lambda parameter, rank: parameter)
    _align(wrapped, batch)
    return np.broadcast_to(wrapped.draw(rng, shape), shape)


def _align(dist: Distribution, batch: Shape) -> None:
    for key, value in vars(dist).items():
        if isinstance(value, np.ndarray):
            vars(dist)[key] = _against(value, batch, dist.parameter_ranks.get(key, 0))
    for inner in dist._inner():
        _align(inner, batch)


def _first_law(family: Distribution, first: Any) -> Distribution:
    if not isinstance(first, Distribution):
        raise ModelError(
            f"{type(family).__name__}'s first is the distribution of its first value, such as Normal(0, 10). "
            "To start from a known x0, give the law of the step after it, Normal(x0, sd)."
        )
    if first.support.kind != "real" or first.support.bounds_on(0.0):
        raise ModelError(f"{type(family).__name__}'s first must be a distribution on the whole real line.")
    return first


def _joined(first: Any, rest: Any) -> Expr:
    return np.sum(array(first)) + np.sum(rest)


def _spans(parameter: Expr, shape: Shape) -> bool:
    return np.broadcast_shapes(parameter.dims, shape) == shape


def _first_density(first: Distribution, x: Expr) -> Any:
    return np.broadcast_to(array(first.log_density(x)), x.dims[: x.ndim - first._event_rank()])


class MarkovChain(Process):
    """States 0, ..., K - 1. Row i of `transition` holds the probabilities of the state after i."""

    def __init__(self, initial: Any, transition: Any) -> None:
        self.initial: Any = array(initial)
        self.transition = square(self, "transition", transition)
        if self.transition.dims != self.initial.dims * 2:
            raise ModelError(
                "MarkovChain needs K initial probabilities and a K × K matrix, not shapes "
                f"{self.initial.dims} and {self.transition.dims}."
            )

    @property
    def support(self) -> Support:
        return Support(0.0, self.initial.shape[-1] - 1, "integer")

    def domain(self) -> dict[str, Any]:
        return probabilities(initial=self.initial, transition=self.transition)

    def _simplexes(self) -> dict[str, Expr]:
        return {"initial": self.initial, "each row of transition": self.transition}

    def _pieces(self, x: Expr) -> list[Any]:
        return [_joined(np.log(self.initial)[x[0]], np.log(self.transition)[x[:-1], x[1:]])]

    def _continue(self, rng: np.random.Generator, past: np.ndarray, length: int) -> np.ndarray:
        path = _extended(past, length)
        now = path[:, 0].shape
        draws = _against(np.arange(len(path)) % len(self.transition), now)
        for t in range(past.shape[1], length):
            p = self.transition[draws, path[:, t - 1].astype(int)] if t else _against(self.initial, now, 1)
            path[:, t] = choose_category(rng, p, now)
        return path


class LinearStates(Process):
    """x[t] = transition @ x[t - 1] + noise, for an array (periods, d). `cov` may be singular."""

    def __init__(self, first: Distribution, transition: Any, *, cov: Any) -> None:
        self.first = _first_law(self, first)
        self.transition, self.cov = square(self, "transition", transition), square(self, "cov", cov)
        if self.transition.dims != self.cov.dims:
            raise ModelError(
                f"LinearStates' transition {self.transition.dims} and cov {self.cov.dims} must match."
            )

    def domain(self) -> dict[str, Any]:
        cov = array(self.cov)
        if cov.value is None:
            return self.first.domain()
        ridge = 1e-9 * max(np.abs(cov.value).max(), 1e-300) * np.eye(len(cov))
        return self.first.domain() | {
            "cov must be symmetric and positive semidefinite": is_definite(cov + ridge)
        }

    @property
    def proper(self) -> bool:
        return self.first.proper

    def _fits(self, shape: Shape) -> bool:
        return shape[1:] == self.cov.dims[:1] and self.first._fits(shape[1:])

    def _pieces(self, x: Expr) -> list[Any]:
        steps = MvNormal(x[:-1] @ self.transition.T, cov=self.cov).log_density(x[1:])
        return [_joined(_first_density(self.first, x[0]), steps)]

    def _continue(self, rng: np.random.Generator, past: np.ndarray, length: int) -> np.ndarray:
        path = _extended(past, length)
        noise = correlated(rng, self.cov[:, None], path.shape)
        for t in range(past.shape[1], length):
            if t == 0:
                path[:, 0] = _draw_first(self.first, rng, path[:, 0].shape)
            else:
                path[:, t] = (self.transition @ path[:, t - 1, :, None])[..., 0] + noise[:, t]
        return path


class RandomWalk(Spread, Process):
    """Give one of `sd`, `var` and, for steps that are correlated vectors, `cov`."""

    def __init__(self, first: Distribution, sd: Any = None, *, var: Any = None, cov: Any = None) -> None:
        self.first = _first_law(self, first)
        self.spelling, self.spread = one_of(self, sd=sd, var=var, cov=cov)
        if cov is not None and square(self, "cov", cov).ndim > 2:
            raise ModelError("RandomWalk takes one covariance matrix for all its steps.")

    def domain(self) -> dict[str, Any]:
        own = definite(cov=self.spread) if self.spelling == "cov" else self._spread_domain()
        return self.first.domain() | own

    def _fits(self, shape: Shape) -> bool:
        if not shape or not self.first._fits(shape[1:]):
            return False
        if self.spelling == "cov":
            return shape[1:][-1:] == self.spread.dims[-1:]
        return _spans(self.spread, (shape[0] - 1, *shape[1:]))

    @property
    def proper(self) -> bool:
        return self.first.proper

    def _pieces(self, x: Expr) -> list[Any]:
        steps = x[1:] - x[:-1]
        if self.spelling == "cov":
            density = MvNormal(0.0, cov=self.spread).log_density(steps)
        else:
            density = np.broadcast_to(self._normal_density(steps), steps.dims)
        return [_joined(_first_density(self.first, x[0]), density)]

    def _continue(self, rng: np.random.Generator, past: np.ndarray, length: int) -> np.ndarray:
        if not past.shape[1]:
            past = _draw_first(self.first, rng, (len(past), *past.shape[2:]))[:, None]
        shape = (len(past), length - 1, *past.shape[2:])
        if self.spelling == "cov":
            steps = correlated(rng, _against(self.spread, shape[:-1], 2), shape)
        else:
            steps = _against(self.sd, shape) * rng.standard_normal(shape)
        return np.concatenate([past, past[:, -1:] + np.cumsum(steps[:, past.shape[1] - 1 :], axis=1)], axis=1)


def stationary_precision(coefficients: Any) -> Any:
    """The inverse covariance of p successive values under unit shocks (Gohberg and Semencul).

    It is positive definite exactly when the process is stationary. The coefficients lie on the last axis.
    """
    p = coefficients.shape[-1]
    lags = np.subtract.outer(np.arange(p), np.arange(p))
    polynomial = np.concatenate([np.ones((*coefficients.shape[:-1], 1)), -coefficients], axis=-1)
    forward = polynomial[..., np.maximum(lags, 0)] * (lags >= 0)
    backward = polynomial[..., p - np.maximum(lags, 0)] * (lags >= 0)
    return forward @ forward.swapaxes(-1, -2) - backward @ backward.swapaxes(-1, -2)


def _is_stable(lags: Any) -> Expr:
    """The companion matrix has all its roots inside the unit circle exactly when its powers die out."""
    p, k, _ = lags.dims
    companion = np.concatenate([np.concatenate(list(lags), axis=1), np.eye(k * (p - 1), k * p)])
    # These bounds change nothing, but keep a scalar factor from being raised to the power on its own.
    power = np.minimum(companion, 1e300 * (1 + np.eye(k * p)))
    for _ in range(_SQUARINGS):
        power = power @ power
    return np.sum(power**2) < 1


def is_stationary(coefficients: Any) -> Expr:
    """Whether x[t] = c[0] x[t - 1] + ... + c[p - 1] x[t - p] + noise is stationary.

    For a VAR, give its p square matrices as a list or an array (p, k, k), or one matrix for a single lag.
    """
    phi = as_vector(coefficients)
    if phi.ndim > 3 or (phi.ndim > 1 and phi.dims[-1] != phi.dims[-2]):
        raise ModelError(
            f"is_stationary takes a vector or square matrices, one for each lag, but the shape is {phi.dims}."
        )
    if phi.ndim > 1:
        holds = _is_stable(phi if phi.ndim == 3 else phi[None])
    elif len(phi) == 1:
        holds = (phi[0] > -1) & (phi[0] < 1)
    elif len(phi) == 2:
        holds = (phi[1] + phi[0] < 1) & (phi[1] - phi[0] < 1) & (phi[1] > -1)
    else:
        holds = is_definite(stationary_precision(phi))
    holds.label = f"is_stationary({describe(coefficients)})"
    return holds


class AR(Spread, Process):
    """x - mean is an autoregression, started from its stationary law unless `first` is given.

    `first` is the distribution of the first p values of x itself. Further axes hold independent series.
    """

    def __init__(
        self, coefficients: Any, mean: Any = 0.0, sd: Any = None, *, var: Any = None, first: Any = None
    ) -> None:
        self.coefficients = as_vector(coefficients)
        self.mean = mean
        self.spelling, self.spread = one_of(self, sd=sd, var=var)
        self.first = None if first is None else _first_law(self, first)
        if self.coefficients.ndim > 1 or (self.spread.ndim and first is None):
            raise ModelError("AR takes one vector of coefficients and, for a stationary start, one variance.")

    def _natural_shape(self) -> Shape | None:
        return self.mean.dims or None

    @property
    def proper(self) -> bool:
        return self.first is None or self.first.proper

    def domain(self) -> dict[str, Any]:
        if self.first is not None:
            return self._spread_domain() | self.first.domain()
        rule = "the coefficients must be stationary, unless first= gives the law of the first values"
        return self._spread_domain() | {rule: is_stationary(self.coefficients)}

    def _fits(self, shape: Shape) -> bool:
        p = len(self.coefficients)
        if shape and shape[0] <= p:
            raise ModelError(f"an AR({p}) needs more than {p} periods, but it has {shape[0]}")
        start_fits = self.first is None or self.first._fits((p, *shape[1:]))
        return bool(shape) and start_fits and _spans(self.mean, shape) and _spans(self.spread, shape)

    def _pieces(self, x: Expr) -> list[Any]:
        p, n = len(self.coefficients), len(x)
        deviation = np.broadcast_to(x - self.mean, x.dims)
        shocks = deviation[p:] - sum(
            self.coefficients[j] * deviation[p - j - 1 : n - j - 1] for j in range(p)
        )
        later = copy.copy(self)
        if self.spread.ndim == x.ndim and len(self.spread) == n:
            later.spread = self.spread[p:]
        density = np.broadcast_to(later._normal_density(shocks), shocks.dims)
        if self.first is not None:
            return [_joined(_first_density(self.first, x[:p]), density)]
        precision = stationary_precision(self.coefficients)
        distances = quadratic_forms(np.moveaxis(deviation[:p], 0, -1), precision)
        start = (
            0.5 * (log_determinant(precision) - distances / self.var - p * np.log(self.var))
            - p * HALF_LOG_TAU
        )
        return [density, start]

    def _continue(self, rng: np.random.Generator, past: np.ndarray, length: int) -> np.ndarray:
        path, p = _extended(past, length), self.coefficients.shape[-1]
        mean = np.broadcast_to(_against(self.mean, path.shape), path.shape)
        shocks = _against(self.sd, path.shape) * rng.standard_normal(path.shape)
        if past.shape[1] < p and self.first is not None:
            path[:, :p] = _draw_first(self.first, rng, path[:, :p].shape)
        elif past.shape[1] < p:
            shape = (len(path), *path.shape[2:], p)
            cov = _against(np.linalg.pinv(stationary_precision(self.coefficients)), shape[:-1], 2)
            path[:, :p] = mean[:, :p] + np.moveaxis(
                _against(self.sd, shape) * correlated(rng, cov, shape), -1, 1
            )
        weights = self.coefficients[:, ::-1].reshape(-1, p, *[1] * (path.ndim - 2))
        for t in range(max(past.shape[1], p), length):
            path[:, t] = (
                mean[:, t] + (weights * (path[:, t - p : t] - mean[:, t - p : t])).sum(axis=1) + shocks[:, t]
            )
        return path
