"""Small models, one or more for each rule. Each takes `observe(name, dist, shape)` to declare its data."""

import numpy as np

import ppl

RNG = np.random.default_rng(5)
X = np.column_stack([np.ones(6), RNG.normal(size=6)])
GROUP = np.array([2, 0, 1, 0, 2, 4])
MODELS = {}


def model(*families):
    """`families` are samplers that the model's Gibbs plan must hold."""

    def register(build):
        MODELS[build.__name__] = (build, families)
        return build

    return register


def coefficients(m):
    return X @ m.random("beta", ppl.Normal(0.3, 0.8), shape=2)


def variance(m, name="v", shape=None):
    return m.random(name, ppl.InverseGamma(4, scale=3), shape=shape)


def effects(m):
    return m.random("b", ppl.Normal(0, var=variance(m, "d")), shape=5)[GROUP]


@model("normal", "inverse gamma")
def regression(m, observe):
    observe("y", ppl.Normal(coefficients(m), var=variance(m) * (1 + X[:, 1] ** 2)), 6)


@model("normal", "gamma")
def conjugate_regression(m, observe):
    h = m.random("h", ppl.Gamma(4, rate=3))
    beta = m.random("beta", ppl.MvNormal([0.5, 0], cov=np.array([[1, 0.4], [0.4, 2]]) / h))
    observe("y", ppl.Normal(X @ beta, precision=h), 6)


@model("generalised inverse Gaussian")
def half_normal_sd(m, observe):
    observe("y", ppl.Normal(1, 2 * m.random("s", ppl.HalfNormal(1))), 3)


@model("gamma")
def exposures(m, observe):
    rate = m.random("rate", ppl.Gamma(3, rate=m.random("b", ppl.Gamma(5, scale=0.4))), shape=5)
    observe("y", ppl.Poisson(rate[GROUP] * np.exp(X[:, 1] / 2)), 6)


@model("truncated inverse gamma", "truncated normal")
def restricted_regression(m, observe):
    beta = m.random("beta", ppl.Normal(0, 1), shape=2)
    v = variance(m, shape=2)
    m.constrain((beta[0] + beta[1] < 0.5) & (beta[1] > -1))
    m.constrain(v[0] < v[1])
    observe("y", ppl.Normal(X @ beta, var=v[GROUP % 2]), 6)


@model("normal with an accept step")
def curved_constraint(m, observe):
    beta = m.random("beta", ppl.Normal(0.5, 1), shape=2)
    m.constrain(np.sum(beta**2) < 2)
    observe("y", ppl.Normal(X @ beta, 2), 6)


@model("beta")
def branches(m, observe):
    p, q = m.random("p", ppl.Beta(2, 3)), m.random("q", ppl.Uniform(0, 1))
    observe("y", ppl.Binomial(4, np.where(X[:, 1] > 0, p, 1 - q)), 6)


@model("truncated power law")
def uniform_bound(m, observe):
    observe("y", ppl.Uniform(0, m.random("top", ppl.LogUniform(1, 4))), 2)


@model("Dirichlet", "categorical", "normal")
def labelled_mixture(m, observe):
    z = m.random("z", ppl.Categorical(m.random("w", ppl.Dirichlet([2, 1, 3]))), shape=4)
    mu = m.random("mu", ppl.Normal([-1, 0, 1], 1))
    observe("y", ppl.Normal(mu[z], var=variance(m, shape=3)[z]), 4)


@model("categorical", "gamma")
def change_point(m, observe):
    rate = m.random("rate", ppl.Gamma([2, 5], rate=1))
    last = m.random("last", ppl.DiscreteUniform(0, 9))
    observe("y", ppl.Poisson(np.where(np.arange(9) < last, rate[0], rate[1])), 9)


@model("inverse Wishart", "normal")
def seemingly_unrelated(m, observe):
    cov = m.random("cov", ppl.InverseWishart(7, scale=[[4, 1], [1, 3]]))
    beta = m.random("beta", ppl.Normal(0, 1), shape=(2, 2))
    observe("y", ppl.MvNormal(np.stack([X @ beta[0], X[::-1] @ beta[1]], axis=1), cov=cov), (6, 2))


@model("Wishart")
def precision_matrix(m, observe):
    precision = m.random("precision", ppl.Wishart(5, scale=[[0.4, 0.1], [0.1, 0.3]]))
    observe("y", ppl.MvNormal([0, 1], precision=precision), (3, 2))


@model("matrix normal", "inverse Wishart")
def kronecker(m, observe):
    cov = m.random("cov", ppl.InverseWishart(8, scale=4 * np.eye(3) + 1))
    B = m.random("B", ppl.MatrixNormal(0.2, row_cov=[[1, 0.3], [0.3, 0.5]], column_cov=cov))
    observe("y", ppl.MvNormal(X @ B + 1, cov=cov), (6, 3))


@model("normal")
def product(m, observe):
    a, b = m.random("a", ppl.Normal(1, 1)), m.random("b", ppl.Normal(0.5, 1))
    observe("y", ppl.Normal(a * b * X[:, 1], 2), 6)


@model("truncated normal", "normal")
def probit(m, observe):
    observe("y", ppl.Bernoulli(probit=coefficients(m)), 6)


@model("Pólya-Gamma", "normal")
def binomial_logit(m, observe):
    observe("y", ppl.Binomial(3, logit=coefficients(m)), 6)


@model("Pólya-Gamma", "normal")
def negative_binomial(m, observe):
    r = m.random("r", ppl.Gamma(6, rate=2))
    observe("y", ppl.NegativeBinomial(np.exp(coefficients(m) / 2), dispersion=r), 6)


@model("truncated normal", "normal")
def ordered_probit(m, observe):
    cut = m.random("cut", ppl.Normal([-0.5, 0.5], 1))
    m.constrain(cut[0] < cut[1])
    observe("y", ppl.OrderedProbit(coefficients(m), cut), 6)


@model("gamma", "normal", "inverse gamma")
def student(m, observe):
    df = m.random("df", ppl.Uniform(3, 12))
    observe("y", ppl.StudentT(df, coefficients(m), np.sqrt(variance(m))), 6)


@model("gamma", "inverse Wishart")
def multivariate_student(m, observe):
    scale = m.random("scale", ppl.InverseWishart(7, scale=4 * np.eye(2)))
    observe("y", ppl.MvStudentT(5, m.random("mu", ppl.Normal(0, 1), shape=2), scale=scale), (3, 2))


@model("inverse Gaussian", "normal")
def lasso(m, observe):
    beta = m.random("beta", ppl.Laplace(0, 0.7), shape=2)
    observe("y", ppl.Laplace(X @ beta, 1.5), 6)


@model("generalised inverse Gaussian", "normal")
def horseshoe(m, observe):
    local, overall = (
        m.random("local", ppl.HalfStudentT(5, 1), shape=2),
        m.random("tau", ppl.HalfStudentT(4, 0.5)),
    )
    observe("y", ppl.Normal(X @ m.random("beta", ppl.Normal(0, overall * local)), 3), 6)


@model("categorical", "normal", "beta")
def mixture(m, observe):
    p, mean = m.random("p", ppl.Beta(3, 2)), coefficients(m)
    observe("y", ppl.Mixture([p, 1 - p], [ppl.Normal(mean, 1), ppl.StudentT(5, mean + 1, 2)]), 6)


@model("normal")
def selection(m, observe):
    on = m.random("on", ppl.Bernoulli(m.random("p", ppl.Beta(2, 2))), shape=2)
    beta = m.random("beta", ppl.Normal(0.5, 1), shape=2)
    observe("y", ppl.Normal(X @ (on * beta), var=variance(m)), 6)


@model("categorical", "normal")
def spike_and_slab(m, observe):
    beta = m.random("beta", ppl.Mixture([0.6, 0.4], [ppl.Normal(0, 0.2), ppl.Normal(0, 1.5)]), shape=3)
    observe("y", ppl.Normal(np.column_stack([X, GROUP / 4]) @ beta, 2), 6)


@model("normal", "truncated normal")
def interwoven(m, observe):
    theta = m.random(
        "theta", ppl.Normal(m.random("mu", ppl.Normal(0, 1)), m.random("tau", ppl.HalfNormal(1))), 5
    )
    observe("y", ppl.Normal(theta, 1.5), 5)


@model("normal", "inverse gamma")
def local_level(m, observe):
    level = m.random("level", ppl.RandomWalk(ppl.Normal(0, 1), var=variance(m, "drift") / 4), shape=6)
    observe("y", ppl.Normal(level, var=4 * variance(m)), 6)


@model("Kalman smoother")
def smooth_trend(m, observe):
    law = ppl.LinearStates(ppl.Normal(0, 1), [[1, 1], [0, 1]], cov=np.diag([0, 0.1]) * variance(m, "drift"))
    observe("y", ppl.Normal(m.random("state", law, shape=(4, 2))[:, 0], 3), 4)


@model("normal with an accept step", "normal", "inverse gamma")
def autoregressive_errors(m, observe):
    phi = m.random("phi", ppl.Normal(0.2, 0.3), shape=2)
    m.constrain(ppl.is_stationary(phi))
    observe("y", ppl.AR(phi, coefficients(m), var=variance(m)), 6)


@model("normal with an accept step", "categorical")
def volatility(m, observe):
    phi = m.random("phi", ppl.Uniform(0, 0.9))
    h = m.random("h", ppl.AR(phi, m.random("mu", ppl.Normal(0, 1)), var=variance(m) / 2), shape=6)
    observe("y", ppl.Normal(0, np.exp(h / 2)), 6)


def regimes(m):
    P = m.random("P", ppl.Dirichlet([[4, 2], [1, 3]]))
    return m.random("s", ppl.MarkovChain([0.3, 0.7], P), shape=6)


@model("forward filter, backward draw", "Dirichlet", "normal")
def switching_regression(m, observe):
    s, beta = regimes(m), m.random("beta", ppl.Normal([[-1, 0], [1, 0.5]], 1))
    observe("y", ppl.Normal(np.sum(X * beta[s], axis=1), var=variance(m, shape=2)[s]), 6)


@model("forward filter, backward draw", "beta")
def lagged_regimes(m, observe):
    stay = m.random("stay", ppl.Beta(4, 2), shape=2)
    P = ppl.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
    mean = m.random("mu", ppl.Normal([-1, 1], 1))[m.random("s", ppl.MarkovChain([0.5, 0.5], P), shape=6)]
    observe("y", ppl.AR([0.5, -0.2], mean, 1, first=ppl.Normal(mean[:2], 1.5)), 6)


@model("truncated normal", "normal", "inverse gamma")
def probit_panel(m, observe):
    observe("y", ppl.Bernoulli(probit=coefficients(m) + effects(m)), 6)


@model("gamma", "normal", "inverse gamma")
def student_panel(m, observe):
    observe("y", ppl.StudentT(5, coefficients(m) + effects(m), 2 * np.sqrt(variance(m))), 6)


@model("inverse Wishart", "normal")
def random_slopes(m, observe):
    D = m.random("D", ppl.InverseWishart(7, scale=2 * np.eye(2)))
    b = m.random("b", ppl.MvNormal([0, 0], cov=D), shape=(5, 2))
    observe("y", ppl.Normal(coefficients(m) + np.sum(X * b[GROUP], axis=1), 2), 6)
