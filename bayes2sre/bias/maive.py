"""MAIVE: PET-PEESE on the variances that the sample sizes predict."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from bayes2sre.bias.funnel import POWERS, check_errors_vary
from bayes2sre.bias.instruments import AndersonRubin, InstrumentedFit, first_stage_f
from bayes2sre.bias.regression import FunnelRegression
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.design import build_design
from bayes2sre.data.hazards import naming_hazards
from bayes2sre.data.metadata import MetaData
from bayes2sre.errors import DataError, check_choice
from bayes2sre.frequentist.result import assemble, solve
from bayes2sre.frequentist.solution import Solution
from bayes2sre.frequentist.uncertainty import analytic, idle_resampling
from bayes2sre.interface import option
from bayes2sre.results import sample_of

_LEAST_SQUARES = FunnelRegression(weights="none")


@dataclass(frozen=True)
class Maive:
    """The sample's `w` holds the sample sizes."""

    first_stage: str
    weights: str
    form: str
    average: np.ndarray
    vcov: str

    def first(self, sample: Sample) -> tuple[Solution, np.ndarray]:
        """The first stage, and the variances that it predicts."""
        assert sample.w is not None
        variances, ones, sizes = sample.se**2, np.ones_like(sample.se), sample.w[0]
        if self.first_stage == "logs":
            stage = _LEAST_SQUARES(replace(sample, y=np.log(variances), x=np.array([ones, np.log(sizes)]), w=None))
            fitted = np.exp(stage.beta[0]) * sizes ** stage.beta[1]
            return stage, fitted * np.mean(variances / fitted)
        columns = np.array([ones, 1 / sizes])
        stage = _LEAST_SQUARES(replace(sample, y=variances, x=columns, w=None))
        if stage.beta[0] < 0:
            stage = _LEAST_SQUARES(replace(sample, y=variances, x=columns[1:], w=None))
        if not ((fitted := stage.beta @ columns[-len(stage.beta) :]) > 0).all():
            raise DataError(
                "MAIVE predicts negative variances, since they rise with the sample size. "
                f"Try {option('first_stage', 'logs')}."
            )
        return stage, fitted

    def __call__(self, sample: Sample) -> Solution:
        fitted = self.first(sample)[1]
        weights = 1 / fitted if self.weights == "fitted" else np.ones(len(fitted))

        def second(form: str) -> Solution:
            wider = replace(sample, x=np.vstack([sample.x, fitted ** (POWERS[form][0] / 2)]), w=None)
            return replace(_LEAST_SQUARES.solve(wider, weights), statistics={"chosen": np.array(form.upper())})

        if self.form != "pet_peese":
            return second(self.form)
        pet, row = second("pet"), np.append(self.average, 0.0)
        errors = analytic(pet.sample(sample), pet, self.vcov)
        return second("peese") if abs(row @ pet.beta) > stdtrit(errors.df(row), 0.975) * errors.errors(row) else pet


@naming_hazards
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
    """The instrumental-variable estimator of Irsova et al., for standard errors that may themselves be selected.

    The data need sample sizes: `read(..., n=)`. `first_stage` regresses se² on 1 / n (`"levels"`), or their `"logs"`.
    `weights` is `"none"`, or `"fitted"` for one over the fitted variance. `form` is `"pet"`, `"peese"`, or
    `"pet_peese"`: PEESE if PET's mean differs from 0. Errors are CR2; `"bootstrap"` repeats both stages and the choice.
    """
    check_choice("first_stage", first_stage, ("levels", "logs"))
    check_choice("weights", weights, ("none", "fitted"))
    check_choice("form", form, ("pet_peese", "pet", "peese"))
    check_choice("vcov", vcov := vcov or "CR2", ("CR2", "CR1", "CR0", "model", "bootstrap"))
    check_errors_vary(data)
    design = build_design(data._with_sample_sizes("MAIVE"), formula)
    if design.terms is not None and None in design.terms.columns.values():
        raise DataError("MAIVE has its own term in the standard error. Leave those out of the formula.")
    sample = replace(sample_of(design), w=design.data.sample_sizes[None, design.order])
    estimator = Maive(first_stage, weights, form, design.average, "CR2" if vcov == "bootstrap" else vcov)
    solution = solve(design.data, sample, estimator, "MAIVE")
    details = [f"First stage in {first_stage}; {'no weights' if weights == 'none' else 'weights 1 / fitted variance'}"]
    fit = assemble(
        design, sample, estimator, "MAIVE", vcov, replicates, random_seed,
        details=details, solution=solution, batched=False, kind=InstrumentedFit,
    )  # fmt: skip
    stage, second = estimator.first(sample)[0], solution.sample(sample)
    term = sample.se ** POWERS[fit.statistics["chosen"].lower()][0]
    instrumented, row = replace(second, x=np.vstack([sample.x, term]), w=second.x), np.append(design.average, 0.0)
    assert solution.weights is not None
    notices = fit._with_instrument(
        first_stage_f(stage.sample(sample), stage, np.array([-1])),
        AndersonRubin.of(_LEAST_SQUARES, instrumented, solution.weights, row, -1),
    )
    idle = idle_resampling(fit_maive, vcov, replicates=replicates, random_seed=random_seed)
    return fit._announced(*notices, *idle, corrects=True)
