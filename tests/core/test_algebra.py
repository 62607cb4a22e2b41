"""The O(N) algebra against dense matrices."""

import numpy as np
import pytest
from helpers import dense_covariance
from scipy import stats

from bayes2sre.core import kernels
from bayes2sre.core.covariance import Column, Covariance, ModelCovariance, three_components
from bayes2sre.core.crossed import Indicators
from bayes2sre.core.groups import Groups
from bayes2sre.core.kernels.probability import cdf_and_density
from bayes2sre.core.likelihood import likelihood
from bayes2sre.core.linear import influence_of
from bayes2sre.core.robust import SmallSample, scores
from bayes2sre.core.sample import Point, Sample
from bayes2sre.core.surface import quadratic_forms
from bayes2sre.moderators.kernels import whiten


def layout(seed, n_groups=7, by_row=False):
    rng = np.random.default_rng(seed)
    groups = Groups(rng.integers(1, 9, n_groups))
    se = np.exp(rng.normal(0, 1, groups.n_rows))
    eta, mu, rho = (
        rng.uniform(0, 2, n_groups),
        rng.uniform(0, 2, groups.n_rows if by_row else n_groups),
        rng.uniform(0, 0.95, n_groups),
    )
    dense = dense_covariance(se, groups.codes, eta[groups.codes], mu if by_row else mu[groups.codes], rho[groups.codes])
    return rng, groups, three_components(groups, se, eta**2, mu**2, rho), dense


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("by_row", [False, True])
def test_covariance_matches_dense(seed, by_row):
    rng, groups, covariance, dense = layout(seed, by_row=by_row)
    y = rng.normal(0, 3, groups.n_rows)
    blocks = [groups.codes == group for group in range(len(groups))]
    expected = [stats.multivariate_normal(cov=dense[np.ix_(rows, rows)]).logpdf(y[rows]) for rows in blocks]
    assert covariance.log_density(y) == pytest.approx(expected, abs=1e-9)
    assert covariance.solve(y) == pytest.approx(np.linalg.solve(dense, y), abs=1e-9)
    assert covariance.multiply(y) == pytest.approx(dense @ y, abs=1e-9)
    (rho, se), (var_eta, _) = covariance.columns
    point = Point(0.0, np.sqrt(var_eta), np.sqrt(covariance.effects.diagonal), rho)
    compiled = likelihood(Sample.of_mean(y, se, groups), point, None)[1]
    assert compiled[:, kernels.VALUE] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("unit", [1e-60, 1e-6, 1e6, 1e60])
def test_a_long_studys_compiled_density_holds_in_any_units(unit):
    rng, groups = np.random.default_rng(0), Groups([400])
    y, se = rng.normal(size=400), rng.uniform(0.1, 1, 400)
    expected = stats.multivariate_normal(cov=dense_covariance(se, groups.codes, 0.7, 0.3, 0.5)).logpdf(y)
    compiled = likelihood(Sample.of_mean(unit * y, unit * se, groups), Point(0.0, 0.7 * unit, 0.3 * unit, 0.5), None)
    assert compiled[1][0, kernels.VALUE] == pytest.approx(expected - 400 * np.log(unit), abs=1e-8)


def test_draws_have_the_covariance():
    rng, _, covariance, dense = layout(0, 3)
    size = np.sqrt(np.outer(np.diag(dense), np.diag(dense)))
    assert np.abs((np.cov(covariance.draw(rng, (100_000,)).T) - dense) / size).max() < 5 * np.sqrt(2 / 100_000)


@pytest.mark.parametrize("block_cells", [1_500_000, 20])
def test_surface_matches_dense(block_cells, monkeypatch):
    monkeypatch.setattr("bayes2sre.core.surface._BLOCK_CELLS", block_cells)
    rng, groups, covariance, _ = layout(1)
    x, y = rng.normal(size=(2, groups.n_rows)), rng.normal(size=(3, groups.n_rows))
    rho, se = covariance.columns[0]
    sample = Sample(y, se, x, groups, rho)
    forms = quadratic_forms(sample, np.array([0.0, 0.49]), np.array([0.0, 0.09]), np.array([0.2, 0.8]))
    dense = dense_covariance(se, groups.codes, 0.7, 0.3, 0.8)
    inverse = np.linalg.inv(dense)
    assert forms.xx[1, 1] == pytest.approx(x @ inverse @ x.T)
    assert forms.xy[1, 1] == pytest.approx(x @ inverse @ y.T)
    assert forms.yy[1, 1] == pytest.approx(np.diag(y @ inverse @ y.T))
    assert forms.log_determinant[1, 1] == pytest.approx(np.linalg.slogdet(2 * np.pi * dense)[1])


def dense_cr2(x, influence, phi, codes, y):
    """Pustejovsky and Tipton's formulas, with a pseudo-inverse root."""
    maker = np.eye(len(y)) - x.T @ influence
    directions = []
    for group in np.unique(codes):
        rows = codes == group
        root = np.linalg.cholesky(phi[np.ix_(rows, rows)]).T
        values, vectors = np.linalg.eigh(root @ maker[rows] @ phi @ maker[rows].T @ root.T)
        powers = np.where(values > 1e-11, np.abs(values), np.inf) ** -0.5
        directions.append(influence[:, rows] @ root.T @ (vectors * powers) @ vectors.T @ root @ maker[rows])
    directions = np.array(directions)
    omegas = [directions[:, k] @ phi @ directions[:, k].T for k in range(len(x))]
    return (directions @ y).T @ (directions @ y), [np.trace(omega) ** 2 / np.sum(omega**2) for omega in omegas]


@pytest.mark.parametrize("dummy_for_one_group", [False, True])
@pytest.mark.parametrize("efficient", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_cr2_matches_dense(seed, efficient, dummy_for_one_group):
    rng, groups, covariance, dense = layout(seed)
    x = np.vstack([np.ones(groups.n_rows), rng.normal(2000, 5, groups.n_rows)])
    if dummy_for_one_group:
        x = np.vstack([x, groups.codes == 0])
    y = rng.normal(size=groups.n_rows)
    influence = influence_of(x, covariance.solve(x) if efficient else x * rng.uniform(0.1, 2, groups.n_rows))
    small = SmallSample.of(x, influence, covariance)
    cov, df = dense_cr2(x, influence, dense, groups.codes, y)
    parts = scores(groups, small.adjusted, y - (influence @ y) @ x)
    assert parts @ parts.T == pytest.approx(cov, rel=1e-4)
    assert [small.degrees_of_freedom(row) for row in np.eye(len(x))] == pytest.approx(df, rel=1e-4)


@pytest.mark.parametrize(("n_of_effects", "n_of_errors"), [(0, 0), (1, 0), (2, 1), (3, 2)])
def test_any_columns_match_dense(n_of_effects, n_of_errors):
    rng = np.random.default_rng([n_of_effects, n_of_errors])
    groups = Groups(rng.integers(1, 9, 12))
    size, same = groups.n_rows, groups.codes == groups.codes[:, None]

    def component(count):
        columns = [Column(rng.uniform(0, 2, len(groups)), rng.normal(size=size)) for _ in range(count)]
        diagonal = rng.uniform(0.1, 2, size)
        shared = sum(same * variance[groups.codes] * np.outer(b, b) for variance, b in columns)
        return Covariance(groups, diagonal, columns), np.diag(diagonal) + shared

    (effects, of_effects), (errors, of_errors) = component(n_of_effects), component(n_of_errors)
    covariance, dense = ModelCovariance(effects, errors), of_effects + of_errors
    y, x = rng.normal(size=size), np.vstack([np.ones(size), rng.normal(size=size)])
    inverse = np.linalg.inv(dense)
    assert covariance.multiply(y) == pytest.approx(dense @ y)
    assert covariance.log_density(y).sum() == pytest.approx(stats.multivariate_normal(cov=dense).logpdf(y))
    means, variances = covariance.row_effects(y)
    assert means == pytest.approx(of_effects @ inverse @ y)
    assert variances == pytest.approx(np.diag(of_effects - of_effects @ inverse @ of_effects))

    codes = rng.integers(4, size=size)
    z = np.eye(4)[codes]
    assert Indicators(groups, codes[None], 4).gram(covariance) == pytest.approx(z.T @ inverse @ z)

    influence = influence_of(x, covariance.solve(x))
    parts = scores(groups, SmallSample.of(x, influence, covariance).adjusted, y - (influence @ y) @ x)
    assert parts @ parts.T == pytest.approx(dense_cr2(x, influence, dense, groups.codes, y)[0], rel=1e-4)

    rows = np.column_stack([*x, *(column.loadings for column in reversed(covariance.columns))])
    variances, out = np.reshape([column.variance for column in covariance.columns], (-1, len(groups))), 0 * rows
    whiten(rows, groups.bounds, covariance.diagonal, variances, out)
    assert out[:, :2].T @ out[:, :2] == pytest.approx(x @ inverse @ x.T)


def test_compiled_normal_cdf():
    points = np.linspace(-12, 12, 961)
    cdf, density = np.transpose([cdf_and_density(point) for point in points])
    assert cdf == pytest.approx(stats.norm.cdf(points), abs=1e-11)
    assert density == pytest.approx(stats.norm.pdf(points), abs=1e-11)
