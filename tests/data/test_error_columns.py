"""Columns that are the standard error or the variance, though rounded or winsorised."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES

import bayes2sre as b2
from bayes2sre.data.formulas.building import build_design
from bayes2sre.data.formulas.saved import restore_design
from bayes2sre.data.formulas.scale import build_with_scale, columns_like
from bayes2sre.errors import caught_notices

TABLE = pd.read_csv(CASES / "variance-column.csv")
Y, SE, VARIANCE = TABLE.yi, TABLE.sei, TABLE.vi


def significant(values, digits):
    return values.map(lambda value: float(f"{value:.{digits}g}"))


def winsorised(values, share=0.1):
    return values.clip(*values.quantile([share, 1 - share]))


def read(se, column, **options):
    return b2.read(pd.DataFrame({"y": Y, "se": se, "x": column}), **options)


def assert_same_fit(data, formula, by_se):
    assert b2.fit_mom(data, formula).pooled().tolist() == pytest.approx(b2.fit_mom(data, by_se).pooled().tolist())


@pytest.mark.parametrize(
    ("arguments", "right"), [(["variance-rounded.csv"], 0.191), (["variance-column.csv", "--winsorise", 0.05], 0.175)]
)
def test_the_correction_is_kept(cli, arguments, right):
    result = cli("mom", CASES / arguments[0], *arguments[1:], "--formula", "~ vi", "--json").json
    assert result["pooled"]["estimate"] == pytest.approx(right, abs=5e-4)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(
    ("errors", "column"),
    [
        (SE, lambda x: x.round(2)),
        (SE, lambda x: significant(x, 1)),
        (SE, lambda x: significant(x, 3).astype("float32")),
        (SE, lambda x: x.round(2).where(x.index % 2 == 0, x.round(4))),
        (SE, lambda x: x.round(3).mask(x.index == 3)),
        (SE.round(2), lambda x: x),
        (significant(SE, 2), lambda x: x.round(3)),
        (VARIANCE.round(3) ** 0.5, lambda x: x.round(3)),
        (winsorised(SE), lambda x: x),
        (winsorised(SE.round(2)), lambda x: x.round(3)),
        (winsorised(SE), winsorised),
    ],
)
def test_kinds_of_rounding_and_winsorising(errors, column, power):
    assert_same_fit(read(errors, column(SE**power)), "~ x", f"~ I(se^{power})")


def truncated(values, decimals):
    return np.floor(values * 10**decimals) / 10**decimals


@pytest.mark.parametrize(
    ("errors", "column", "power"),
    [
        (SE, SE.round(2) ** 2, 2),
        (SE, (SE.round(2) ** 2).round(3), 2),
        (SE, truncated(SE, 2) ** 2, 2),
        (SE, truncated(VARIANCE, 3), 2),
        (truncated(SE, 2), VARIANCE, 2),
        (SE, VARIANCE.round(3) ** 0.5, 1),
        (SE, (VARIANCE.round(3) ** 0.5).astype("float32"), 1),
        (SE, (VARIANCE.round(3) ** 0.5).round(4), 1),
        (SE, truncated(SE, 2), 1),
    ],
)
def test_columns_that_were_truncated_or_rounded_before_squaring_or_rooting(errors, column, power):
    assert_same_fit(read(errors, column), "~ x", f"~ I(se^{power})")


@pytest.mark.parametrize(("power", "what"), [(1, "standard error"), (2, "variance")])
@pytest.mark.parametrize("ratio", [1.03, 1 + 0.02 * np.sin(SE.index)])
def test_a_column_within_a_few_percent_stays_ordinary_with_a_notice(power, what, ratio):
    with pytest.warns(b2.DataWarning, match=f"'x' is within 5% of the {what}"):
        fit = b2.fit_baseline(read(SE, ratio * SE**power), "~ x", method="simple_mean")
    assert fit.pooled()["estimate"] == pytest.approx(Y.mean())


@pytest.mark.parametrize("condition", ["se > 0", "se > 0.3", "se < 0.15"])
def test_subsets_of_winsorised_rows(condition):
    assert_same_fit(read(SE, VARIANCE.round(4), winsorise=0.2).subset(condition), "~ sqrt(x)", "~ se")


def test_errors_that_came_from_rounded_limits_or_t_statistics():
    table = pd.DataFrame({"y": Y, "x": VARIANCE, "t": (Y / SE).round(2)})
    table = table.assign(low=(Y - 1.959964 * SE).round(2), high=(Y + 1.959964 * SE).round(2))
    for precision in ({"t": "t"}, {"ci": ("low", "high")}):
        assert_same_fit(b2.read(table, "y", **precision), "~ x", "~ I(se^2)")
        assert_same_fit(b2.read(table, "y", **precision, winsorise=0.1), "~ x", "~ I(se^2)")


def test_a_column_winsorised_alone_keeps_its_values_and_is_read_at_zero():
    column = winsorised(VARIANCE)
    fit = b2.fit_baseline(read(SE, column), "~ x", method="simple_mean")
    line = np.polyfit(column, Y, 1)
    assert fit.pooled()["estimate"] == pytest.approx(line[1])
    assert fit.predict({"se": SE})["estimate"].tolist() == pytest.approx(np.polyval(line, column))


@pytest.mark.parametrize(
    "column",
    [
        SE * (1 + 0.2 * np.sin(SE.index)),
        (SE + 0.05 * np.sin(SE.index)).abs().round(2),
        2 * SE,
        SE.round(),
        SE * (SE.index % 3 > 0),
        SE.rank(),
        pd.qcut(SE, 4, labels=False) / 4,
    ],
)
def test_moderators_that_only_go_with_the_errors_stay_ordinary(column):
    fit = b2.fit_baseline(read(SE, column), "~ x", method="simple_mean")
    assert fit.pooled()["estimate"] == pytest.approx(Y.mean())
    assert not any("ordinary moderator" in notice for notice in fit.warnings)


def test_noise_just_beyond_the_last_digit_is_not_taken_for_rounding():
    with caught_notices():
        fit = b2.fit_baseline(read(SE, (SE + 0.02 * np.sin(SE.index)).round(2)), "~ x", method="simple_mean")
    assert fit.pooled()["estimate"] == pytest.approx(Y.mean())


def test_a_variance_with_a_slip_in_it_draws_a_notice():
    with pytest.warns(b2.DataWarning, match="'x' is the variance in all but 1 of"):
        b2.fit_mom(read(SE, VARIANCE.round(4).mask(SE.index == 2, 0.3)), "~ x")


def test_predictions_scenarios_means_and_scale():
    data = b2.read(CASES / "variance-rounded.csv")
    fit = b2.fit_mom(data, "~ vi")
    right = b2.fit_mom(data, "~ I(se^2)").predict({"se": 0.75})["estimate"].item()
    assert fit.predict({"se": 0.75})["estimate"].item() == pytest.approx(right)
    assert fit.predict({"vi": 0.5625})["estimate"].item() == pytest.approx(right)
    assert fit.scenario({"vi": "max"})["estimate"] == pytest.approx(right)
    assert fit.marginal_means("vi", [0, 0.5625])["estimate"].tolist() == pytest.approx([0.191, right], abs=5e-4)
    ours, by_se = (build_with_scale(data, "~ 1", scale).scale for scale in ("~ log(vi)", "~ log(se^2)"))
    assert ours.matrix == pytest.approx(by_se.matrix)
    for new in ({"se": 0.5}, {"vi": 0.25}):
        assert columns_like(ours, new)[0].mean() == pytest.approx(columns_like(by_se, {"se": 0.5})[0].mean())


def test_saved_fits_keep_their_numbers(tmp_path):
    fit = b2.fit_bayes(b2.read(CASES / "variance-rounded.csv"), "~ vi", engine="exact", draws=20, random_seed=0)
    fit.save(tmp_path / "fit.nc")
    assert b2.load(tmp_path / "fit.nc").pooled()["estimate"] == pytest.approx(fit.summary()["estimate"]["Intercept"])
    # Saved when the column was an ordinary moderator, with these figures.
    earlier = b2.load(CASES / "released-variance-rounded.nc")
    assert earlier.pooled()[:2].tolist() == pytest.approx([0.4600855096, 0.0530058308])
    assert earlier.predict({"vi": 0.1})["estimate"].item() == pytest.approx(0.5161447251)
    assert earlier.warnings == []


@pytest.mark.parametrize("exact_errors_only", [True, False])
def test_a_column_winsorised_alone_is_restored_as_it_was_fitted(exact_errors_only):
    data = read(SE, winsorised(VARIANCE))
    design = build_design(data, "~ x", exact_errors_only=exact_errors_only)
    restored = restore_design(data, "~ x", list(design.names), design.matrix, exact_errors_only)
    assert restored.average[1] == pytest.approx(winsorised(VARIANCE).mean() if exact_errors_only else 0)
