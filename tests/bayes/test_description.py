"""A new variance term needs only its part, and the line that chooses it."""

import numpy as np
import pytest

import bayes2sre as b2
from bayes2sre.bayes.model import description as whole
from bayes2sre.bayes.model.options import ModelOptions
from bayes2sre.bayes.model.parts import variances
from bayes2sre.bayes.model.parts.part import Parameter
from bayes2sre.bayes.model.priors import Prior


class ByPrecision(variances.Within):
    """The usual within-study term under another parameter, so that its posterior is known."""

    parameters = (Parameter("tau", lambda _: Prior("LogNormal", (2.0, 1.0)), lambda moments: moments.within**-2),)
    share = "within studies"

    def exact_obstacle(self):
        return "a precision"

    def value(self, values, xp):
        return values["tau"][..., None] ** -0.5


@pytest.mark.long
def test_a_new_term_samples_predicts_refits_and_saves(assink, monkeypatch, tmp_path):
    expected = b2.fit_bayes(assink, priors={"sigma_mu": "LogNormal(-1, 0.5)"}, engine="exact", random_seed=0)
    monkeypatch.setattr(ModelOptions, "kinds", lambda *_: [variances.NormalBetween, ByPrecision, variances.FixedRho])
    monkeypatch.setattr(whole, "KINDS", (whole.KINDS[0], (ByPrecision,), whole.KINDS[2]))
    b2.fit_bayes(assink, draws=4000, random_seed=0).save(tmp_path / "fit.nc")
    fit = b2.load(tmp_path / "fit.nc")
    assert list(fit.priors) == ["Intercept", "sigma_eta", "tau"]
    assert "tau" in fit.model.named_vars
    for result in (b2.Fit.pooled, b2.BayesFit.variance_shares, b2.BayesFit.study_effects):
        assert np.array(result(fit)) == pytest.approx(np.array(result(expected)), abs=0.03)
    assert b2.loo(fit).elpd == pytest.approx(b2.loo(expected).elpd, abs=1)
    assert "tau" in b2.prior_sensitivity(fit, factors=[2]).table
