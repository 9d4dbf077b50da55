import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ppl
from ppl.codegen.routines import Function
from tests.distributions.table import FAMILIES, check_draws, check_likelihood, draws_of, log_density


@pytest.fixture(params=FAMILIES)
def family(request):
    return FAMILIES[request.param]


def bounds_of(family):
    """Bounds that cut both tails where the family has the room."""
    return family.reference.ppf(0.25), family.reference.ppf(0.85)


def test_density_and_its_gradient(family):
    x = family.points
    assert_allclose(np.broadcast_to(family.law.log_density(x), x.shape), log_density(family.reference, x))
    check_likelihood(family.ours, lambda *p: log_density(family.theirs(*p), x).sum(), x, family.parameters)


def test_as_a_prior(family):
    model, x = ppl.Model(), family.points
    model.random("x", family.law, shape=len(x))
    assert_allclose(model.log_density({"x": x}), log_density(family.reference, x).sum())
    lower, upper = family.reference.support()
    for outside in [lower - 1, upper + 1, *[x[0] + 0.5] * family.is_discrete]:
        assert model.log_density({"x": np.r_[outside, x[1:]]}) == -np.inf


def test_both_tails(family):
    x = family.points
    with np.errstate(divide="ignore"):
        assert_allclose(np.exp(family.law.log_cdf(x)), family.reference.cdf(x), rtol=1e-9)
        assert_allclose(np.exp(family.law.log_sf(x)), family.reference.sf(x), rtol=1e-9, atol=1e-15)


def test_draws(family):
    check_draws(draws_of(family.law, count=20_000), family.reference.cdf)


@pytest.mark.parametrize("sides", ["lower", "upper", "both"])
def test_truncated(family, sides):
    lower, upper = bounds_of(family)
    lower, upper = -np.inf if sides == "upper" else lower, np.inf if sides == "lower" else upper
    x = family.points[(family.points >= lower) & (family.points <= upper)]
    under = lower - family.is_discrete

    def mass(reference):
        return reference.cdf(upper) - reference.cdf(under)

    def theirs(*parameters):
        reference = family.theirs(*parameters)
        return (log_density(reference, x) - np.log(mass(reference))).sum()

    def cdf(v):
        return (family.reference.cdf(v) - family.reference.cdf(under)) / mass(family.reference)

    check_likelihood(lambda *p: ppl.Truncated(family.ours(*p), lower, upper), theirs, x, family.parameters)
    law = ppl.Truncated(family.law, lower, upper)
    assert_allclose(np.exp(law.log_cdf(x)), cdf(x), rtol=1e-8)
    assert_allclose(np.exp(law.log_sf(x)), 1 - cdf(x), rtol=1e-8, atol=1e-14)
    if sides == "both":
        check_draws(draws_of(law), cdf)


def test_draws_from_a_remote_tail(family):
    reference = family.reference
    lower = reference.ppf(0.999)
    mass = reference.sf(lower - family.is_discrete)
    check_draws(draws_of(ppl.Truncated(family.law, lower), count=500), lambda v: 1 - reference.sf(v) / mass)


def test_censored(family):
    lower, upper = bounds_of(family)
    x = np.clip(family.points, lower, upper)

    def each(reference):
        inside = np.where(x == upper, reference.logsf(upper - family.is_discrete), log_density(reference, x))
        return np.where(x == lower, reference.logcdf(lower), inside)

    def ours(*parameters):
        return ppl.Censored(family.ours(*parameters), lower, upper)

    check_likelihood(ours, lambda *p: each(family.theirs(*p)).sum(), x, family.parameters)
    law = ours(*family.parameters)
    assert_allclose(law.log_density(x), each(family.reference))
    check_draws(draws_of(law), lambda v: np.where(v >= upper, 1, family.reference.cdf(v)))


@pytest.mark.parametrize("others", [1, 2])
def test_mixed_with_laws_of_another_support(family, others):
    if family.is_discrete:
        laws, references = (
            [ppl.DiscreteUniform(-2, 30), ppl.Poisson(2)],
            [stats.randint(-2, 31), stats.poisson(2)],
        )
    else:
        laws, references = [ppl.Normal(0, 5), ppl.Exponential(rate=1)], [stats.norm(0, 5), stats.expon()]
    x = np.r_[family.points, -2, 25]

    def weights(w):
        return [w, *[(1 - w) / others] * others]

    def blend(function, w, *parameters):
        parts = [family.theirs(*parameters), *references[:others]]
        return sum(share * function(part) for share, part in zip(weights(w), parts, strict=True))

    def ours(w, *parameters):
        return ppl.Mixture(weights(w), [family.ours(*parameters), *laws[:others]])

    point = (0.3, *family.parameters)
    check_likelihood(ours, lambda *p: np.log(blend(lambda r: np.exp(log_density(r, x)), *p)).sum(), x, point)
    assert_allclose(np.exp(ours(*point).log_cdf(x)), blend(lambda r: r.cdf(x), *point))
    assert_allclose(np.exp(ours(*point).log_sf(x)), blend(lambda r: r.sf(x), *point))
    check_draws(draws_of(ours(*point)), lambda v: blend(lambda r: r.cdf(v), *point))


def test_parameters_vary_by_row_and_missing_rows_drop_out(family):
    scales, x = np.array([1.0, 0.99, 1.01]), np.full(3, family.reference.ppf(0.45))
    if isinstance(family.law, ppl.Categorical | ppl.OrderedProbit | ppl.OrderedLogit):
        scales = np.ones(())
    model = ppl.Model()
    model.observe("y", family.ours(*(p * scales for p in family.parameters)), [x[0], None, x[2]])
    rows = np.broadcast_to(scales, 3)[[0, 2]]
    expected = sum(log_density(family.theirs(*(p * s for p in family.parameters)), x[0]) for s in rows)
    assert_allclose(model.log_density({}), expected)


def test_all_the_densities_compile():
    model, expected = ppl.Model(), 0.0
    one = model.random("one", ppl.Flat())
    for name, family in FAMILIES.items():
        lower, _ = bounds_of(family)
        x = np.clip(family.points, lower, None)
        model.observe(name, ppl.Truncated(family.ours(*(one * p for p in family.parameters)), lower), x)
        expected += np.sum(
            log_density(family.reference, x) - family.reference.logsf(lower - family.is_discrete)
        )
    (found,) = Function([one.node], [model._joint.screened_density])(np.ones((1, 1)))
    assert_allclose(found.item(), expected, rtol=1e-10)
