"""NumPyro's NUTS in double precision, with the warm-up and all the draws in one compiled loop."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import erfc
from numpyro import deterministic, factor, sample
from numpyro.infer import NUTS, init_to_value

from benchmarks.cases import LARGE, Cases
from benchmarks.contenders import WARMUP, Prepared, Values, timed

numpyro.enable_x64()
# By default XLA interprets all but the smallest loops one operation at a time. This compiles them whole.
_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
_MOST_DRAWS = 100_000


def _index(X: Any) -> Any:
    return X @ sample("beta", dist.Normal(0, 10).expand([X.shape[1]]))


def _log_ndtr(z: Any) -> Any:
    """Quicker than JAX's own, and exact wherever a chain that starts at zero will go."""
    return jnp.log(0.5 * erfc(-z / np.sqrt(2)))


def _sd() -> Any:
    return jnp.sqrt(sample("sigma2", dist.InverseGamma(2, 1)))


def wages(X: Any, y: Any) -> None:
    sample("y", dist.Normal(_index(X), _sd()), obs=y)


def probit(X: Any, y: Any) -> None:
    factor("y", _log_ndtr((2 * y - 1) * _index(X)).sum())


def logit(X: Any, y: Any) -> None:
    sample("y", dist.Bernoulli(logits=_index(X)), obs=y)


def tobit(X: Any, y: Any) -> None:
    beta, sd, seen = sample("beta", dist.Normal(0, 10).expand([X.shape[1]])), _sd(), y > 0
    sample("y", dist.Normal(X[seen] @ beta, sd), obs=y[seen])
    factor("censored", _log_ndtr(-(X[~seen] @ beta) / sd).sum())


def panel(X: Any, y: Any, group: Any) -> None:
    """The inverse Wishart(4, 0.1 I) is written by Bartlett's decomposition."""
    first = sample("first", dist.InverseGamma(1.5, 0.05))
    rest = sample("rest", dist.InverseGamma(2, 0.05))
    slope = sample("slope", dist.Normal(0, jnp.sqrt(rest / 0.1)))
    root = jnp.array([[jnp.sqrt(first), 0.0], [slope * jnp.sqrt(first), jnp.sqrt(rest)]])
    deterministic("D", root @ root.T)
    b = sample("b", dist.MultivariateNormal(jnp.zeros(2), scale_tril=root).expand([group.max() + 1]))
    sample("y", dist.Normal(_index(X) + b[group, 0] + b[group, 1] * X[:, 1], _sd()), obs=y)


def epilepsy(X: Any, y: Any, group: Any) -> None:
    log_rate = _index(X) + sample("b", dist.Normal(0, _sd()).expand([group.max() + 1]))[group]
    factor("y", (y * log_rate - jnp.exp(log_rate)).sum())


def switching(y: Any) -> None:
    """The states are summed out by the forward algorithm."""
    mu = sample("mu", dist.Normal(0, 2).expand([2]))
    v = sample("v", dist.ImproperUniform(dist.constraints.positive_ordered_vector, (), (2,)))
    factor("prior", dist.InverseGamma(2, 1).log_prob(v).sum())
    P = sample("P", dist.Dirichlet(jnp.array([[8.0, 2.0], [2.0, 8.0]])))

    def step(high: Any, likelihood: Any) -> tuple[Any, Any]:
        low, high = (1 - high) * likelihood[0], high * likelihood[1]
        return (low * P[0, 1] + high * P[1, 1]) / (low + high), low + high

    _, evidence = jax.lax.scan(step, 0.5, jnp.exp(dist.Normal(mu, jnp.sqrt(v)).log_prob(y[:, None])))
    factor("y", jnp.log(evidence).sum())


def _recursion(first: Any, slope: Any, shocks: Any) -> Any:
    _, later = jax.lax.scan(lambda h, shock: (slope * h + shock,) * 2, first, shocks)
    return jnp.concatenate([jnp.atleast_1d(first), later])


def garch(y: Any) -> None:
    mu, omega = sample("mu", dist.Normal(0, 1)), sample("omega", dist.HalfNormal(1))
    a = deterministic("a", sample("shares", dist.Dirichlet(jnp.ones(3)))[:2])
    h = _recursion(y.var(), a[1], omega + a[0] * (y[:-1] - mu) ** 2)
    factor("y", -0.5 * (jnp.log(h) + (y - mu) ** 2 / h).sum())


def sv(y: Any) -> None:
    """Non-centred."""
    mu, phi = sample("mu", dist.Normal(0, 10)), deterministic("phi", 2 * sample("u", dist.Beta(20, 1.5)) - 1)
    sd = jnp.sqrt(sample("sigma2", dist.InverseGamma(2.5, 0.025)))
    shocks = sd * sample("z", dist.Normal().expand([len(y)]))
    h = mu + _recursion(shocks[0] / jnp.sqrt(1 - phi**2), phi, shocks[1:])
    factor("y", -0.5 * (h + y**2 * jnp.exp(-h)).sum())


_MODELS = {f.__name__: f for f in (wages, probit, logit, tobit, panel, epilepsy, switching, garch, sv)}
_DENSE_MASS = {"panel": [("beta", "first", "rest", "slope")], "sv": False}


def _start(case: str, y: np.ndarray, X: Any = None, group: Any = None) -> dict[str, Any]:
    """A user's guess where NumPyro's random start is slow to leave, or falls into a minor mode."""
    if case == "switching":
        return {"mu": np.full(2, y.mean()), "v": y.var() * np.array([0.5, 1.5]), "P": 0.1 + 0.8 * np.eye(2)}
    if case == "sv":
        return {"mu": np.log(y.var()), "u": 0.95, "sigma2": 0.05, "z": np.zeros(len(y))}
    return {} if X is None else {"beta": np.zeros(X.shape[1])}


def kernel_of(case: str, data: dict[str, np.ndarray]) -> NUTS:
    start = init_to_value(values=_start(case, **data))
    model = _MODELS["probit" if case == LARGE else case]
    return NUTS(model, dense_mass=_DENSE_MASS.get(case, True), init_strategy=start)


def prepare(name: str, case: str, cases: Cases) -> Prepared:
    if case != LARGE:
        os.environ.setdefault("XLA_FLAGS", _WHOLE_LOOPS)
    data = cases.arrays(case)
    names = ["beta"] if case == LARGE else cases.reference(case)["variables"]
    # Small data compile best as constants, and large data as arguments.
    passed = jax.device_put(data) if case == LARGE else {}
    kernel = kernel_of(case, data)

    def chain(key: Any, draws: Any, passed: dict[str, Any]) -> Any:
        given = data | passed
        state = kernel.init(key, WARMUP, model_args=(), model_kwargs=given)
        constrained = kernel.postprocess_fn((), given)

        def recorded(state: Any) -> dict[str, Any]:
            return {key: value for key, value in constrained(state.z).items() if key in names}

        def step(i: Any, carried: Any) -> Any:
            state, row = kernel.sample(carried[0], (), given), jnp.maximum(i - WARMUP, 0)
            return state, jax.tree.map(lambda rows, x: rows.at[row].set(x), carried[1], recorded(state))

        rows = jax.tree.map(lambda x: jnp.zeros((_MOST_DRAWS, *x.shape)), recorded(state))
        return jax.lax.fori_loop(0, WARMUP + draws, step, (state, rows))[1]

    compiling, compiled = timed(lambda: jax.jit(chain).lower(jax.random.PRNGKey(0), 1, passed).compile())

    def run(draws: int, seed: int) -> tuple[float, Values]:
        key = jax.random.PRNGKey(seed)
        seconds, rows = timed(lambda: jax.block_until_ready(compiled(key, draws, passed)))
        return seconds, {key: np.asarray(value)[:draws] for key, value in rows.items()}

    return Prepared(run, {"compiling": compiling})
