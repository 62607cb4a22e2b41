"""The likelihood as PyMC users build on it: arrays of sds, rows in any order, and further terms."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import dense_covariance, random_frame
from scipy import stats

import bayes2sre as b2
from bayes2sre.bayes.pymc.compat import graph_settings, quiet_import

pm = quiet_import("pymc")
FRAME = random_frame(0, 6).sample(frac=1, random_state=1)
CODES, N = pd.factorize(FRAME.study)[0], len(FRAME)
ROWS = {"se": FRAME.se, "group": FRAME.study}
MECHANISMS = [None, "search", "censor", "study", "headline"]


def compiled(inputs, outputs, mode="FAST_COMPILE"):
    with graph_settings():
        return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")


def parameters(within):
    rng = np.random.default_rng(0)
    sizes = {"mu": N, "sigma_eta": 6, "sigma_mu": {"common": 1, "study": 6, "row": N}[within], "rho": 6}
    return {name: rng.uniform(0.1, 0.8, size) for name, size in sizes.items()}


def covariance(values):
    within = values["sigma_mu"][CODES] if len(values["sigma_mu"]) == 6 else values["sigma_mu"]
    return dense_covariance(FRAME.se, FRAME.study, values["sigma_eta"][CODES], within, values["rho"][CODES])


def steps(mechanism):
    return {"selection": b2.StepSelection(mechanism=mechanism, weights=[1, 0.4])} if mechanism else {}


@pytest.mark.parametrize("within", ["common", "study", "row"])
def test_shuffled_rows_match_dense_matrices_by_first_appearance(within):
    values = parameters(within)
    dense, residuals = covariance(values), (FRAME.y - values["mu"]).to_numpy()
    studies = (code == CODES for code in range(6))
    expected = [stats.multivariate_normal(cov=dense[np.ix_(rows, rows)]).logpdf(residuals[rows]) for rows in studies]
    found = compiled([], pm.logp(b2.ThreeComponent.dist(**ROWS, **values), FRAME.y.to_numpy()))()
    assert found == pytest.approx(expected, abs=1e-9)


def check_gradient(within, mechanism, mode):
    values = parameters(within)
    symbols = {name: pt.dvector(name) for name in values}
    by_study = pm.logp(b2.ThreeComponent.dist(**ROWS, **symbols, **steps(mechanism)), FRAME.y.to_numpy())
    total = (by_study * np.arange(1, 7)).sum()
    function = compiled(list(symbols.values()), [total, *pytensor.grad(total, list(symbols.values()))], mode)
    for name, gradient in zip(values, function(**values)[1:], strict=True):
        moves = 1e-5 * np.eye(len(gradient))
        up, down = ([function(**values | {name: values[name] + sign * move})[0] for move in moves] for sign in (1, -1))
        # Under selection, the value and the gradient are each integrated to about 1e-4.
        assert gradient == pytest.approx(np.subtract(up, down) / 2e-5, abs=5e-3 if mechanism else 1e-6), name


@pytest.mark.parametrize("mechanism", MECHANISMS)
@pytest.mark.parametrize("within", ["common", "study", "row"])
def test_gradients_match_differences(within, mechanism):
    check_gradient(within, mechanism, "FAST_COMPILE")


@pytest.mark.long
def test_gradients_under_numba():
    check_gradient("row", None, "NUMBA")


@pytest.mark.parametrize("mechanism", MECHANISMS[1:])
def test_under_selection_each_study_stands_alone(mechanism):
    values, y = parameters("row"), FRAME.y.to_numpy()
    together = compiled([], pm.logp(b2.ThreeComponent.dist(**ROWS, **values, **steps(mechanism)), y))()
    for code in range(6):
        rows = code == CODES
        of_study = {name: value[rows] if len(value) == N else value[code] for name, value in values.items()}
        alone = b2.ThreeComponent.dist(se=FRAME.se[rows], group=FRAME.study[rows], **of_study, **steps(mechanism))
        assert compiled([], pm.logp(alone, y[rows]))() == pytest.approx(together[code], abs=1e-9)


@pytest.mark.parametrize("selection", [None, b2.StepSelection(weights=[1, 1])])
def test_draws_come_back_in_the_users_order(selection):
    values = parameters("row")
    with graph_settings():
        dist = b2.ThreeComponent.dist(**ROWS, **values, selection=selection, size=4000)
        draws = pm.draw(dist, random_seed=0, mode="FAST_COMPILE")
    whitened = np.linalg.solve(np.linalg.cholesky(covariance(values)), (draws - values["mu"]).T)
    assert np.abs(whitened.mean(axis=1)).max() < 4.5 / np.sqrt(4000)
    assert np.abs(np.cov(whitened) - np.eye(N)).max() < 5 * np.sqrt(2 / 4000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: {"sigma_eta": np.ones(N)}, rf"sigma_eta has length {N}.*one for each study \(6\)"),
        (lambda: {"sigma_mu": pm.HalfNormal("s", dims="five")}, r"length 5.*study \(6\), or one for each row"),
        (lambda: {"mu": np.ones(6)}, "mu has length 6"),
        (lambda: {"rho": np.zeros((6, 1))}, "rho has 2 dimensions"),
        (lambda: {"se": -FRAME.se}, "must all be positive"),
        (lambda: {"se": FRAME.se[1:]}, "se has length"),
        (lambda: {"observed": np.ones(3)}, "observed has length 3"),
        (lambda: {"group": FRAME.study.shift()}, "a study for every row"),
        (lambda: {"selection": b2.StepSelection(), "omega": 0.5}, r"each interval \(2\)"),
    ],
)
def test_a_wrong_shape_is_explained(change, message):
    with pm.Model(coords={"five": range(5)}), pytest.raises(b2.DataError, match=message):
        b2.ThreeComponent("y", **ROWS | parameters("row") | {"observed": FRAME.y} | change())


def test_a_term_added_to_the_mean_is_in_the_users_order():
    frame = FRAME.assign(w=np.where(np.arange(N) == 2, np.nan, np.arange(N)))
    model = b2.build_model(b2.read(frame), "~ w", add_to_mean=lambda rows: pm.Normal("slope") * rows["x"].to_numpy())
    used = frame.dropna()
    assert list(model.coords["row"]) == list(used.index[np.argsort(pd.factorize(used.study)[0], kind="stable")])
    fixed = pm.do(model, {"Intercept": 0.7, "beta": np.array([0.1]), "slope": 0.5, "sigma_eta": 0.6, "sigma_mu": 0.3})
    found = compiled(fixed.value_vars, fixed.logp([fixed["y"]]))(*[0.0] * len(fixed.value_vars))
    dense = dense_covariance(used.se, used.study, 0.6, 0.3, 0.5)
    assert found == pytest.approx(stats.multivariate_normal(0.7 + 0.1 * used.w + 0.5 * used.x, dense).logpdf(used.y))
    with pytest.raises(b2.DataError, match=rf"add_to_mean has length {N}.*row in use \({N - 1}\)"):
        b2.build_model(b2.read(frame), "~ w", add_to_mean=lambda _: frame.x.to_numpy())
