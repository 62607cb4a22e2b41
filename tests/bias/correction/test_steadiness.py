"""The corrected estimate holds against one wild row, a heap of z-statistics and a change of units, or says why not."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, random_frame, shared_file
from scipy.special import ndtri

import bayes2sre as b2
from bayes2sre.core.heaps import heaps
from bayes2sre.core.steps import interval_counts
from bayes2sre.data.proportions import proportion_at_zero

pytestmark = pytest.mark.filterwarnings("ignore::bayes2sre.Bayes2SREWarning")
QUICK = {"draws": 250, "random_seed": 1}


def kvarven(name):
    return (
        pd.read_csv(shared_file("known-answers/kvarven.csv")).query("set == @name")[["y", "se"]].reset_index(drop=True)
    )


def with_row(frame, **row):
    return pd.concat([frame, pd.DataFrame([row])], ignore_index=True)


@pytest.mark.parametrize(("name", "expected"), [("Hagger", 0.36), ("Blanken", 0.13)])
@pytest.mark.parametrize("mistake", ["row", "sign"])
def test_one_mistake_is_set_aside_and_named(name, expected, mistake):
    frame = kvarven(name)
    row = len(frame) if mistake == "row" else (frame.y / frame.se).idxmax()
    if mistake == "row":
        frame = with_row(frame, y=2.5, se=0.35)
    else:
        frame.loc[row, "y"] *= -1
    answer = b2.correct_bias(b2.read(frame), **QUICK)
    assert answer.pooled()["estimate"] == pytest.approx(expected, abs=answer.pooled()["se"])
    assert answer.conclusion.startswith(f"The correction sets aside row {row},")
    assert list(answer.data.rows) == list(frame.index.drop(row))


def test_a_wild_row_of_a_study_is_set_aside_unless_a_method_is_named(tmp_path):
    frame = random_frame(0, 20, most=4)[["y", "se", "study"]]
    data = b2.read(with_row(frame, y=15.0, se=0.3, study="s0"))
    with pytest.warns(b2.InferenceWarning, match=rf"sets aside row {len(frame)} \(in study 's0'\)"):
        answer = b2.correct_bias(data, **QUICK)
    without = b2.correct_bias(b2.read(frame), **QUICK)
    assert answer.pooled()["estimate"] == pytest.approx(without.pooled()["estimate"])
    answer.save(tmp_path / "fit.nc")
    assert b2.load(tmp_path / "fit.nc").conclusion == answer.conclusion
    assert len(b2.correct_bias(data, method="reweighting", **QUICK).data) == len(data)


@pytest.mark.long
def test_a_wild_row_that_fails_no_test_is_named_if_it_moves_the_answer():
    frame = random_frame(0, 20, most=4)[["y", "se", "study"]]
    before = b2.correct_bias(b2.read(frame), **QUICK).pooled()
    for y in (-6.0, 5.0, 8.0):
        answer = b2.correct_bias(b2.read(with_row(frame, y=y, se=0.1, study="s0")), **QUICK)
        shift = abs(answer.pooled()["estimate"] - before["estimate"]) / before["se"]
        assert shift < 2 or f"row {len(frame)} " in answer.conclusion


def test_a_study_whose_rows_all_scatter_is_no_outlier():
    frame = random_frame(0, 20)
    frame.loc[frame.study == "s0", "y"] += [-9, 9, -6, 6, -12, 12]
    answer = b2.correct_bias(b2.read(frame), within="equal", **QUICK)
    assert (answer.method, len(answer.data)) == ("reweighting", len(frame))


def test_a_close_choice_of_method_gives_both_answers():
    frame = with_row(with_row(kvarven("Hagger"), y=2.9, se=0.3), y=3.0, se=0.3)
    answer = b2.correct_bias(b2.read(frame), **QUICK)
    assert answer.method == "reweighting"
    assert answer.conclusion.startswith("The choice of method is close")
    assert "the average over bias models, without row 199 and row 198, gives 0.3" in answer.conclusion


@pytest.mark.parametrize(("sign", "direction"), [(1, "positive"), (-1, "negative")])
def test_results_coded_as_significant_are_no_evidence_of_bias(sign, direction):
    with pytest.warns(b2.DataWarning, match="The z-statistic is 1.96, at a threshold of significance, in rows"):
        data = b2.read(pd.read_csv(CASES / "coded-as-significant.csv").eval(f"y = {sign} * y"))
    answer = b2.correct_bias(data, direction=direction, **QUICK)
    assert sign * answer.pooled()["estimate"] == pytest.approx(0.30, abs=1.5 * answer.pooled()["se"])
    assert answer.bias_probability < 0.5
    assert "a heap of 16 estimates at z = 1.96" in answer.conclusion
    assert b2.caliper_test(data, direction=direction)["p"] > 0.05


def test_the_average_alone_says_that_a_heap_misleads_it():
    average = b2.fit_bias_average(b2.read(CASES / "coded-as-significant.csv"), **QUICK)
    assert average.conclusion.startswith("Do not rely on this figure: the average takes a heap of 16")


def test_chance_and_real_p_hacking_make_no_heap():
    rng = np.random.default_rng(0)
    tables = [rng.normal(2, 1, size) for size in rng.integers(5, 500, 300)]
    tables += [1.96 + rng.exponential(0.4, size) for size in rng.integers(5, 500, 300)]

    def heaps_in(z):
        se = np.linspace(0.1, 1, len(z))
        return heaps(z * se, se)

    assert sum(bool(heaps_in(z)) or bool(heaps_in(z.round(2))) for z in tables) <= 3
    assert list(heaps_in(np.append(tables[0][:30], [-ndtri(0.05)] * 6))) == [1.645]


@pytest.mark.parametrize("form", [{"ci": ("lower", "upper")}, {"p": "p"}, {"t": "t"}])
def test_a_result_on_the_cut_is_significant_in_any_units(form):
    frame = pd.read_csv(CASES / "limit-at-zero.csv")
    frame = frame.assign(p=np.where(frame.lower >= 0, 0.05, 0.4), t=np.where(frame.lower >= 0, 1.96, 0.8))
    for unit in (1, 10, 0.3, 7e5):
        data = b2.read(frame.assign(**{name: unit * frame[name] for name in ("y", "lower", "upper")}), "y", **form)
        assert interval_counts(b2.StepSelection(), data.estimates, data.standard_errors).tolist() == [11, 1]


@pytest.mark.parametrize("method", ["auto", "average"])
def test_limits_of_zero_give_one_answer_in_any_units(method):
    frame = pd.read_csv(CASES / "limit-at-zero.csv")
    small, large = (
        b2.correct_bias(b2.read(unit * frame, "y", ci=("lower", "upper")), method=method, **QUICK).pooled() / unit
        for unit in (1, 10)
    )
    assert large["estimate"] == pytest.approx(small["estimate"], abs=0.01 * small["se"])


@pytest.mark.parametrize(("measure", "zero"), [("logit_proportion", "0.5"), ("proportion", "0")])
def test_a_proportion_is_given_as_reported(measure, zero):
    table = b2.effect_sizes(CASES / "rare-events.csv", measure, events="x", totals="n")
    answer = b2.correct_bias(b2.read(table), **QUICK)
    assert answer.conclusion.startswith("As reported, the pooled proportion is 0.0")
    assert f"tested them against {zero}, which few do" in answer.conclusion
    assert "direction" not in " ".join(answer.warnings)


def test_proportions_are_known_from_their_errors_alone():
    table = b2.effect_sizes(CASES / "rare-events.csv", "proportion", events="x", totals="n")
    assert proportion_at_zero(b2.read(pd.DataFrame({"yi": list(table.yi), "vi": list(table.vi)}))) == "0"
    rng = np.random.default_rng(0)
    for size in rng.integers(3, 30, 60):
        frame = pd.DataFrame({"y": rng.uniform(0.05, 0.9, size), "se": rng.uniform(0.05, 0.3, size)}).round(2)
        assert proportion_at_zero(b2.read(frame)) is None


@pytest.mark.parametrize("unit", [1, 100])
def test_rounded_proportions_and_percentages_are_known_by_their_totals(unit):
    table = b2.effect_sizes(CASES / "rare-events.csv", "proportion", events="x", totals="n")
    rounded = pd.DataFrame({"y": list(unit * table.yi), "se": list(unit * table.vi**0.5), "patients": list(table.n)})
    assert proportion_at_zero(b2.read(rounded.round(4 if unit == 1 else 2))) == "0"


def test_logits_in_a_file_are_recognised(tmp_path):
    table = b2.effect_sizes(CASES / "rare-events.csv", "logit_proportion", events="x", totals="n")
    table.to_csv(tmp_path / "logits.csv")
    assert "look like the logits" in " ".join(b2.read(tmp_path / "logits.csv").notices)
    assert "look like the logits" not in " ".join(b2.read(table).notices + b2.read(random_frame(0)).notices)


def coded_as_significant(**coding):
    """A literature without selection, in which 16 significant results have only this in place of their errors."""
    rng = np.random.default_rng(3)
    se = rng.uniform(0.08, 0.3, 60)
    frame = pd.DataFrame({"y": rng.normal(0.3, np.hypot(se, 0.08)), "se": se})
    coded = frame.index.isin(frame.index[frame.y > 1.96 * frame.se][:16])
    frame = frame.assign(se=frame.se.mask(coded), **{name: np.where(coded, x, np.nan) for name, x in coding.items()})
    return b2.read(frame, "y", "se", **{name: name for name in coding})


@pytest.mark.parametrize("coding", [{"t": 2.0}, {"p": 0.049}, {"p": 0.05, "df": 60}, {"p": 0.05, "df": 25}])
def test_other_codes_for_significant_are_no_evidence_of_bias(coding):
    answer = b2.correct_bias(coded_as_significant(**coding), **QUICK)
    assert "a heap of 16 estimates" in answer.conclusion
    assert answer.pooled()["estimate"] == pytest.approx(0.30, abs=2 * answer.pooled()["se"])
    assert answer.bias_probability < 0.5


def test_one_p_value_with_many_degrees_of_freedom_is_a_heap():
    data = coded_as_significant(p=0.05, df=np.arange(10, 70))
    assert "The z-statistic is 1.96, at a threshold" in " ".join(data.notices)


def test_a_mistyped_sign_that_is_no_outlier_is_named():
    frame = kvarven("Belle")
    frame.loc[5, "y"] *= -1
    without = b2.correct_bias(b2.read(frame.drop(5)), **QUICK).pooled()["estimate"]
    assert f"without row 5, it gives {without:.2f}" in b2.correct_bias(b2.read(frame), **QUICK).conclusion


def test_three_wild_rows_give_both_answers():
    frame = pd.concat([kvarven("Hagger"), pd.DataFrame({"y": [2.5, 2.6, 2.4], "se": 0.35})], ignore_index=True)
    answer = b2.correct_bias(b2.read(frame), **QUICK)
    assert "without row 199, row 198 and row 200, gives 0.3" in answer.conclusion
    assert f"Warning: {answer.warnings[-1][:40]}" in str(answer)
