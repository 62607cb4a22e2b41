"""Log ratios, Fisher's z and logits are also shown on their original scale."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, reference
from matplotlib.figure import Figure
from scipy.special import expit

import bayes2sre as b2

METAFOR, BASE = reference("zero-cells"), pd.read_csv(CASES / "base.csv")
TABLE = pd.DataFrame(METAFOR["table"])
SCALES = {"log": ("ratio", np.exp), "fisher_z": ("correlation", np.tanh), "logit": ("proportion", expit)}
MEASURES = {
    "log": ("log_odds_ratio", {"events": ("a", "c"), "totals": ("n1", "n2")}),
    "fisher_z": ("fisher_z", {"r": "c / 20", "n": "n1"}),
    "logit": ("logit_proportion", {"events": "a", "totals": "n1"}),
}


def sizes(transform):
    return b2.effect_sizes(TABLE, MEASURES[transform][0], **MEASURES[transform][1])


@pytest.mark.parametrize("transform", SCALES)
def test_a_frame_from_effect_sizes_gives_metafors_back_transformed_mean(transform):
    fit = b2.fit_reml(b2.read(sizes(transform)))
    assert fit.data.transform == transform
    assert fit.back_transformed().loc["pooled mean", "estimate"] == pytest.approx(
        METAFOR["pooled"][transform], abs=1e-4
    )
    assert f"As a {SCALES[transform][0]}, the pooled mean is" in str(fit)


def test_the_scale_follows_the_frame_only_while_it_is_true(tmp_path):
    frame = sizes("fisher_z")
    for same in (frame[frame.n1 > 10].assign(x=1), frame.assign(yi=-frame.yi), frame.rename(columns={"yi": "effect"})):
        assert b2.read(same).transform == "fisher_z"
    changed = b2.read(frame.assign(yi=np.tanh(frame.yi)))
    assert changed.transform is None
    assert "have changed since" in " ".join(changed.notices)
    assert b2.read(frame, transform=False).transform is b2.read(frame, "a", variance="vi").transform is None
    assert b2.read(b2.effect_sizes(frame, "proportion", events="a", totals="n1")).transform is None
    assert TABLE.attrs == {}
    frame.to_parquet(tmp_path / "sizes.parquet")
    assert pd.read_parquet(tmp_path / "sizes.parquet")["yi"].tolist() == frame["yi"].tolist()


def test_which_operations_of_pandas_keep_the_scale():
    frame = sizes("log")
    selected = [frame[frame.n1 > 10], frame.iloc[1:], frame[["yi", "vi"]], frame.query("n1 > 10"), frame.dropna()]
    for kept in (*selected, frame.assign(x=1), frame.rename(columns={"a": "b"}), frame.sort_values("yi"), frame.copy()):
        assert b2.read(kept).transform == "log"
    moderators = pd.DataFrame({"key": frame.index, "x": 1.0})
    merged = frame.assign(key=frame.index).merge(moderators)
    for combined in (merged, frame.join(moderators), pd.concat([frame, moderators], axis=1)):
        assert b2.read(combined).transform is None
        assert b2.read(combined, transform="log").transform == "log"


@pytest.mark.parametrize("transform", SCALES)
def test_only_means_and_log_differences_are_back_transformed(transform, tmp_path):
    (noun, back), data = SCALES[transform], b2.read(BASE, transform=transform)
    fit = b2.fit_bayes(data, "~ kind", engine="exact", random_seed=0)
    plain = b2.fit_bayes(b2.read(BASE), "~ kind", engine="exact", random_seed=0)
    pd.testing.assert_frame_equal(fit.summary(), plain.summary())
    assert fit.to_dict()["back_transformed"]["pooled mean"] == pytest.approx(back(plain.pooled().drop("se")).to_dict())
    means = fit.marginal_means("kind")
    assert means[f"{noun}_upper"].tolist() == pytest.approx(back(means["upper"]).tolist())
    assert (noun in fit.contrasts("kind")) == (transform == "log")
    b2.export(fit, tmp_path / "fit.csv")
    exported = pd.read_csv(tmp_path / "fit.csv")[noun]
    assert exported.notna().tolist()[:2] == [True, transform == "log"]
    fit.save(tmp_path / "fit.nc")
    assert str(b2.load(tmp_path / "fit.nc")) == str(fit)


@pytest.mark.parametrize("transform", SCALES)
@pytest.mark.parametrize(("shift", "width"), [(0, 1), (-4, 4), (2, 0.01), (-9, 1)])
def test_an_axis_is_labelled_on_the_original_scale(transform, shift, width):
    shift = shift / 3 if transform == "fisher_z" else shift
    data = b2.read(BASE.assign(yi=shift + width * BASE.yi, sei=width * BASE.sei), transform=transform)
    ax = b2.plots.forest(b2.fit_bayes(data, engine="exact", random_seed=0), ax=Figure().subplots())
    labels = [float(label.get_text()) for label in ax.get_xticklabels()]
    assert len(labels) >= 3
    assert labels == pytest.approx(SCALES[transform][1](ax.get_xticks()), rel=1e-5)
    assert SCALES[transform][0] in ax.get_xlabel()


def test_the_report_opens_on_the_original_scale(cli, tmp_path):
    cli("report", CASES / "base.csv", "--transform", "logit", "--no-sample", "--output", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    said = float(re.search(r"the pooled proportion is ([\d.]+)", page)[1])
    assert said == pytest.approx(expit(b2.fit_bayes(b2.read(BASE), engine="exact").pooled()["estimate"]), abs=6e-4)
    assert "could not be made" not in page


def test_a_lopsided_interval_prints_in_a_few_digits():
    fit = b2.fit_reml(
        b2.read(BASE.assign(yi=BASE.yi + (BASE.year - 2010) / 10, sei=20 * BASE.sei), transform="logit"), "~ year"
    )
    assert fit.summary().loc["Intercept", "estimate"] < -100
    assert max(map(len, str(fit).split())) < 20


def test_misuse():
    for options, words in (
        ({"transform": "exp"}, "must be one of"),
        ({"transform": "logit", "ratio": True}, "cannot go"),
    ):
        with pytest.raises(b2.DataError, match=words):
            b2.read(BASE, **options)
    with pytest.raises(b2.DataError, match="no original scale"):
        b2.fit_mom(b2.read(BASE)).back_transformed()
    raw = BASE.assign(yi=expit(BASE.yi))
    assert "as proportions do" in " ".join(b2.read(raw, transform="logit").notices)
    assert "named like correlations" in " ".join(
        b2.read(raw.rename(columns={"yi": "r"}), "r", transform="fisher_z").notices
    )
    assert "not logged" in " ".join(b2.read(raw.rename(columns={"yi": "OR"}), "OR", transform="log").notices)
