"""MAIVE: PET-PEESE on the variances that the sample sizes predict."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from bayes2sre.bias.single.funnel import POWERS, check_errors_vary
from bayes2sre.bias.single.regression import AndersonRubin, FunnelRegression, InstrumentedFit, first_stage_f
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.building import build_design
from bayes2sre.data.hazards import explains_failures
from bayes2sre.data.metadata import MetaData
from bayes2sre.data.missing_errors import with_own_errors
from bayes2sre.data.sample_sizes import known_sample_sizes, rows_with_sample_sizes
from bayes2sre.errors import DataError, InferenceWarning, check_choice
from bayes2sre.frequentist.result import assemble, finish, solve
from bayes2sre.frequentist.solution import Solution
from bayes2sre.frequentist.uncertainty import analytic, chosen_vcov
from bayes2sre.results.samples import sample_of
from bayes2sre.text.advice import option
from bayes2sre.text.docstrings import documented
from bayes2sre.text.rounding import number

_LEAST_SQUARES = FunnelRegression(weights="none")


@dataclass(frozen=True)
class Maive:
    """The meta-analysis instrumental-variable estimator (MAIVE), for a sample whose `w` holds the sample sizes."""

    first_stage: str
    weights: str
    form: str
    average: np.ndarray
    vcov: str

    def first(self, sample: Sample) -> tuple[Solution, np.ndarray]:
        """The regression of the variances on the sample sizes, and the variances that it predicts."""
        assert sample.w is not None
        variances, ones, sizes = sample.se**2, np.ones_like(sample.se), sample.w[0]
        if self.first_stage == "logs":
            stage = _LEAST_SQUARES(replace(sample, y=np.log(variances), x=np.array([ones, np.log(sizes)]), w=None))
            fitted = np.exp(stage.beta[0]) * sizes ** stage.beta[1]
            return stage, fitted * np.mean(variances / fitted)
        columns = np.array([ones, 1 / sizes])
        stage = _LEAST_SQUARES(replace(sample, y=variances, x=columns, w=None))
        if stage.beta[0] < 0:  # A negative constant could predict negative variances, so it is dropped.
            stage = _LEAST_SQUARES(replace(sample, y=variances, x=columns[1:], w=None))
        fitted = stage.beta @ columns[-len(stage.beta) :]
        if not (fitted > 0).all():
            raise DataError(
                "MAIVE predicts negative variances, since they rise with the sample size. "
                f"Try {option('first_stage', 'logs')}."
            )
        return stage, fitted

    def second(self, sample: Sample, fitted: np.ndarray, form: str) -> Solution:
        """PET or PEESE on the fitted variances."""
        weights = 1 / fitted if self.weights == "fitted" else np.ones(len(fitted))
        wider = replace(sample, x=np.vstack([sample.x, fitted ** (POWERS[form][0] / 2)]), w=None)
        return replace(_LEAST_SQUARES.solve(wider, weights), statistics={"chosen": np.array(form.upper())})

    def test_of_mean(self, sample: Sample, pet: Solution) -> tuple[float, float]:
        """The absolute t-statistic of PET's mean, and the degrees of freedom of its error."""
        errors = analytic(pet.sample(sample), pet, self.vcov)
        row = np.append(self.average, 0.0)
        with np.errstate(all="ignore"):
            return float(abs(row @ pet.beta) / errors.errors(row)), errors.df(row)

    def __call__(self, sample: Sample) -> Solution:
        fitted = self.first(sample)[1]
        if self.form != "pet_peese":
            return self.second(sample, fitted, self.form)
        pet = self.second(sample, fitted, "pet")
        return self.second(sample, fitted, "peese") if _is_significant(*self.test_of_mean(sample, pet)) else pet


def _is_significant(t: float, df: float) -> bool:
    """Whether an absolute t-statistic is significant at 5%, two-sided."""
    return bool(t > stdtrit(df, 0.975))


def _choice_notices(estimator: Maive, sample: Sample, fitted: np.ndarray) -> list[Warning]:
    """A warning where the authors' package, which counts rows for its degrees of freedom, would choose PEESE."""
    if estimator.form != "pet_peese":
        return []
    pet = estimator.second(sample, fitted, "pet")
    t, df = estimator.test_of_mean(sample, pet)
    if _is_significant(t, df) or not _is_significant(t, pet.model_df):
        return []
    theirs = estimator.second(sample, fitted, "peese").beta[:-1] @ estimator.average
    return [
        InferenceWarning(
            f"PET is chosen, since its mean (t = {t:.2f}) is not significant on the {number(df)} degrees of freedom of "
            f"its {estimator.vcov} error. The authors' R package takes {pet.model_df:,.0f} from the number of "
            f"estimates, as if they were independent and equally informative, and would choose PEESE, which gives "
            f"{number(theirs)}. For that, use {option('form', 'peese')}."
        )
    ]


def _first_stage_details(stage: Solution, sample: Sample, vcov: str) -> list[str]:
    """A line with the F that the authors' package reports, which follows the second stage's errors."""
    if vcov not in ("CR0", "CR2"):
        return []
    theirs = first_stage_f(stage.sample(sample), stage, np.array([-1]), vcov)
    if not np.isfinite(theirs):
        return []
    return [
        f"The first stage's F is by CR1; by {vcov}, as the authors' R package would give it, it is {number(theirs)}"
    ]


@documented
@explains_failures
def fit_maive(
    data: MetaData,
    formula: str = "~ 1",
    *,
    first_stage: str = "levels",
    weights: str = "none",
    form: str = "pet_peese",
    vcov: str | None = None,
    replicates: int = 1000,
    random_seed: int | None = 0,
) -> InstrumentedFit:
    """Fit the meta-analysis instrumental-variable estimator (MAIVE), for standard errors that may be selected too.

    The data need sample sizes, from `read(..., n=)` or from `effect_sizes`.

    Parameters
    ----------
    first_stage : {"levels", "logs"}
        Whether se² is regressed on 1 / n, or their logs on each other.
    weights : {"none", "fitted"}
        Whether the rows count equally, or by one over the fitted variance.
    form : {"pet", "peese", "pet_peese"}
        The second stage, as in `fit_funnel`. The last takes PEESE if PET's mean differs from 0. `vcov="bootstrap"`
        repeats both stages and that choice.

    Returns
    -------
    InstrumentedFit
        The fit, whose `pooled()` is the corrected mean.

    Notes
    -----
    This is the estimator of Irsova et al. 2025. Their R package tests PET's mean on the number of estimates less two,
    where this uses the degrees of freedom of the error, and the fit warns if that changes the choice. `first_stage_F`
    is by CR1 whatever `vcov` is.
    """
    check_choice("first_stage", first_stage, ("levels", "logs"))
    check_choice("weights", weights, ("none", "fitted"))
    check_choice("form", form, ("pet_peese", "pet", "peese"))
    vcov = chosen_vcov(vcov, "CR2", ("CR2", "CR1", "CR0", "model", "bootstrap"))
    check_errors_vary(data := with_own_errors(data))
    design = build_design(rows_with_sample_sizes(data, "MAIVE"), formula)
    if design.has_error_terms:
        raise DataError("MAIVE adds the term in the standard error itself. Leave such terms out of the formula.")
    sample = replace(sample_of(design), w=known_sample_sizes(design.data)[None, design.order])
    form = "peese" if data.link and form == "pet_peese" else form  # Under a link the value cannot be 0.
    estimator = Maive(first_stage, weights, form, design.average, "CR2" if vcov == "bootstrap" else vcov)
    solution = solve(design.data, sample, estimator, "MAIVE")
    details = [f"First stage in {first_stage}; {'no weights' if weights == 'none' else 'weights 1 / fitted variance'}"]
    stage, fitted = estimator.first(sample)
    details += _first_stage_details(stage, sample, vcov)
    fit = assemble(
        design, sample, estimator, "MAIVE", vcov, replicates, random_seed,
        details=details, solution=solution, batched=False, kind=InstrumentedFit,
    )  # fmt: skip
    second = solution.sample(sample)
    term = sample.se ** POWERS[fit.statistics["chosen"].lower()][0]
    instrumented = replace(second, x=np.vstack([sample.x, term]), w=second.x)
    row = np.append(design.average, 0.0)
    assert solution.weights is not None
    notices = fit._with_instrument(
        first_stage_f(stage.sample(sample), stage, np.array([-1])),
        AndersonRubin.of(_LEAST_SQUARES, instrumented, solution.weights, row, -1),
    )
    return finish(fit, *notices, *_choice_notices(estimator, sample, fitted), corrects=True)
