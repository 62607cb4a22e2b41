"""An estimator that has gone wrong says so, wherever it is shown."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, random_frame, shared_file

import bayes2sre as b2
from bayes2sre.data.formulas.building import build_design
from bayes2sre.frequentist.two_stage import TwoStage, _excess_variance
from bayes2sre.results.samples import sample_of

CUT = "sigma_eta (the between-study sd) is cut to zero"


def test_a_variance_cut_to_zero_keeps_its_number_and_names_the_cause():
    data = b2.read(CASES / "one-vague-study.csv")
    with pytest.warns(b2.InferenceWarning, match=r"cut to zero.*imprecise studies \('e'\).*fit_reml or fit_bayes"):
        assert b2.fit_mom(data).summary().loc["sigma_eta", "estimate"] == 0
    rest = b2.fit_mom(data.subset("study != 'e'"))
    assert rest.summary().loc["sigma_eta", "estimate"] == pytest.approx(1.29, abs=0.005)
    assert not any("subtracts" in text for text in rest.warnings)


@pytest.mark.parametrize(
    "arguments",
    [
        ["mom"],
        ["compare", "--engine", "exact"],
        ["bias", "--no-sample"],
        ["sensitivity"],
        ["estimate", "--method", "2sre", "--vcov", "bootstrap"],
        ["estimate", "--method", "model_average", "--candidate", "~ 1", "--candidate", "~ se"],
    ],
    ids=" ".join,
)
def test_every_command_that_shows_it_says_so(cli, arguments):
    result = cli(arguments[0], CASES / "one-vague-study.csv", *arguments[1:], "--json")
    assert CUT in result.err
    assert any(CUT in text and "bayes2sre fit" in text for text in result.json["warnings"])


def test_the_other_variances_and_a_real_literature():
    rows = b2.read(CASES / "one-vague-study.csv", group=False)
    with pytest.warns(b2.InferenceWarning, match="sigma_total .* cut to zero.* rows 10, 11"):
        b2.fit_mom(rows)
    within = pd.DataFrame({"y": [0, 2, 1] * 6, "se": [0.1, 0.1, 50] * 6, "study": np.repeat(range(6), 3)})
    with pytest.warns(b2.InferenceWarning, match="sigma_mu .* cut to zero.* rows 2, 5"):
        b2.fit_mom(b2.read(within))
    assert any(CUT in text for text in b2.fit_mom(b2.read(shared_file("literatures/eis.csv"))).warnings)


def test_a_variance_that_is_truly_zero_rarely_draws_the_warning():
    fits = [b2.fit_mom(b2.read(random_frame(seed, 15, sigma_eta=0))) for seed in range(200)]
    assert sum(fit.summary().loc["sigma_eta", "estimate"] == 0 for fit in fits) > 50
    assert sum(any("subtracts" in text for text in fit.warnings) for fit in fits) <= 4


@pytest.mark.parametrize(
    "fit",
    [
        b2.fit_funnel,
        partial(b2.fit_mom, formula="~ se"),
        partial(b2.fit_reml, formula="~ se"),
        partial(b2.fit_bayes, formula="~ se", engine="exact"),
    ],
)
def test_a_flipped_sign_is_flagged(fit):
    data = b2.read(CASES / "flip.csv")
    with pytest.warns(b2.InferenceWarning, match="flips the sign"):
        assert fit(data).pooled()["estimate"] < 0 < data.estimates.mean()


def test_single_fits_flag_the_same_flips_as_the_table():
    analysis = b2.publication_bias(b2.read(CASES / "flip.csv"), sample=False)
    assert analysis.estimates.loc["PET", "estimate"] == pytest.approx(-0.247, abs=5e-4)
    for name, fit in analysis.fits.items():
        assert any("flips the sign" in text for text in fit.warnings) == analysis.estimates.loc[name, "sign_flip"]


def test_a_mean_outside_every_estimate_is_flagged():
    frame = pd.DataFrame({"y": [1, 3] * 4, "se": [0.5, 1] * 4, "study": np.repeat(range(4), 2)})
    with pytest.warns(b2.InferenceWarning, match="outside the range"):
        assert b2.fit_baseline(b2.read(frame), method="sampling_gls", rho=0.9).pooled()["estimate"] < 0


def test_a_root_finder_reaches_the_fixed_point_that_iteration_circles(monkeypatch):
    calls, find_root = [], TwoStage._find_root
    monkeypatch.setattr(TwoStage, "_find_root", lambda *arguments: calls.append(1) or find_root(*arguments))
    data = b2.read(CASES / "no-fixed-point.csv")
    beta = b2.fit_mom(data, "~ se", within="free").summary()["estimate"].to_numpy()[:2]
    sample = sample_of(build_design(data, "~ se"), 0.5)
    assert TwoStage()._change(sample, _excess_variance(sample), beta) == pytest.approx([0, 0], abs=1e-6)
    assert calls


@pytest.mark.parametrize(
    "fit",
    [b2.fit_mom, b2.fit_reml, b2.fit_funnel, b2.fit_pet_peese, partial(b2.fit_baseline, method="aggregate")],
)
def test_pooled_weights_give_the_pooled_mean(fit):
    data = b2.read(pd.read_csv(CASES / "base.csv").sample(frac=1, random_state=0))
    result = fit(data, "~ year + kind")
    assert result.pooled_weights @ data.frame.yi == pytest.approx(result.pooled()["estimate"])
    assert result.pooled_weights.sum() == pytest.approx(1)


@pytest.mark.parametrize("name", ["eis", "forward"])
def test_a_variance_that_is_absurdly_large_is_flagged(name):
    with pytest.warns(b2.InferenceWarning, match="sigma_mu .* far too large"):
        b2.fit_baseline(b2.read(shared_file(f"literatures/{name}.csv")), method="robumeta_hier")


def test_an_exported_table_keeps_the_flag(tmp_path, assink):
    flipped = b2.fit_funnel(b2.read(CASES / "flip.csv"))
    for result in (flipped, b2.compare({"sound": b2.fit_mom(assink), "pet": flipped})):
        b2.export(result, tmp_path / "t.csv")
        table = pd.read_csv(tmp_path / "t.csv").dropna(subset="warning")
        assert list(table["estimate"]) == pytest.approx([-0.247], abs=5e-4)
    b2.export(b2.fit_mom(assink), tmp_path / "t.csv")
    assert "warning" not in pd.read_csv(tmp_path / "t.csv")
