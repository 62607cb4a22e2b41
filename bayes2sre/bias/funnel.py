"""Funnel-asymmetry regressions: FAT, PET, PEESE and their relatives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from bayes2sre.bias.instruments import AndersonRubin, InstrumentedFit, first_stage_f
from bayes2sre.bias.regression import EFFECTS, WEIGHTS, FunnelRegression
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.building import build_design
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.formulas.settings import moderators_of
from bayes2sre.data.hazards import naming_hazards
from bayes2sre.data.metadata import MetaData, check_data, rows_with_sample_sizes, table_of
from bayes2sre.errors import DataError, check_choice
from bayes2sre.frequentist.baselines import unrestricted_wls
from bayes2sre.frequentist.result import FrequentistFit, assemble, finish, record_pooled_weights, solve
from bayes2sre.frequentist.support import Support
from bayes2sre.frequentist.uncertainty import Resampler, analytic, idle_resampling
from bayes2sre.results.samples import sample_of
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import quoted
from bayes2sre.text.rounding import number

POWERS = {"pet": (1,), "peese": (2,), "quadratic": (1, 2), "cubic": (1, 2, 3)}
_TITLES = {
    "pet": "FAT-PET",
    "peese": "PEESE",
    "quadratic": "Quadratic funnel regression",
    "cubic": "Cubic funnel regression",
}


def with_funnel_terms(formula: str, form: str, selection_moderators: Sequence[str] = ()) -> str:
    terms = ["se" if power == 1 else f"I(se ** {power})" for power in POWERS[form]]
    return " + ".join([formula, *terms, *(f"{term}:{name}" for term in terms for name in selection_moderators)])


def check_errors_vary(data: MetaData) -> None:
    check_data(data)
    if np.ptp(data.standard_errors) <= 1e-9 * data.standard_errors.max():
        raise DataError("All standard errors are equal, so the funnel has no shape to test.")


def funnel_columns(sample: Sample, powers: Sequence[int]) -> Sample:
    """The sample with powers of the standard error as further columns."""
    batch = sample.se.shape[:-1]
    columns = np.stack([sample.se**power for power in powers], axis=-2)
    return replace(
        sample, x=np.concatenate([np.broadcast_to(sample.x, (*batch, *sample.x.shape[-2:])), columns], axis=-2)
    )


@naming_hazards
def fit_funnel(
    data: MetaData,
    formula: str = "~ 1",
    *,
    form: str = "pet",
    selection_moderators: Sequence[str] = (),
    effects: str = "pooled",
    weights: str = "precision",
    instrument: bool = False,
    vcov: str | None = None,
    replicates: int = 1000,
    random_seed: int | None = 0,
) -> FrequentistFit:
    """Regress the estimates on their standard errors, by default with weights 1 / se² and an estimated scale.

    `form` is `"pet"` (the coefficient of `se` is the FAT, or Egger's test), `"peese"`, `"quadratic"` or `"cubic"`.
    The formula moderates the effect, and `selection_moderators` the funnel terms. `pooled()` is the corrected mean.
    `effects` is `"pooled"`, `"fixed"` (by study) or `"between"` (study means). `weights` is `"precision"`, `"study"`
    (one over its number of estimates), `"both"` or `"none"`. `instrument` uses 1 / sqrt(n) for the standard error.
    `vcov="wild"` gives intervals and p-values by the wild cluster bootstrap.
    """
    check_choice("form", form, list(POWERS))
    check_choice("effects", effects, list(EFFECTS))
    check_choice("weights", weights, list(WEIGHTS))
    check_errors_vary(data)
    if instrument and vcov == "wild":
        raise DataError(f"The wild bootstrap does not hold under an instrument. Use {option('vcov', 'bootstrap')}.")
    names = [selection_moderators] if isinstance(selection_moderators, str) else selection_moderators
    data = rows_with_sample_sizes(data, "The instrumented regression") if instrument else data
    design, regression = build_design(data, with_funnel_terms(formula, form, names)), FunnelRegression(effects, weights)
    sample = replace(sample_of(design), w=_instruments(design) if instrument else None)
    _check_effects(design, sample, effects)
    classical = regression == FunnelRegression() and not instrument
    words = EFFECTS[effects], WEIGHTS[weights], "se instrumented by 1 / sqrt(n)" * bool(instrument)
    fit = assemble(
        design, sample, unrestricted_wls if classical else regression, _TITLES[form], vcov, replicates, random_seed,
        details=[f"Regression: {'; '.join(filter(None, words))}"] * (not classical), batched=classical,
        kind=InstrumentedFit if instrument else FrequentistFit,
    )  # fmt: skip
    notices = fit._with_instrument(*_first_stage(regression, sample, design)) if instrument else []
    return finish(fit, *notices, *idle_resampling(fit_funnel, vcov, replicates=replicates, random_seed=random_seed))


def _instruments(design: Design) -> np.ndarray:
    """The design with 1 / sqrt(n) wherever it has the standard error."""
    frame = table_of(design.data)[moderators_of(design)].assign(se=design.data.sample_sizes**-0.5)
    return np.ascontiguousarray(design.rows_for(frame)[0][design.order].T)


def _check_effects(design: Design, sample: Sample, effects: str) -> None:
    groups = sample.groups
    if effects == "between" and len(groups) <= len(sample.x):
        raise DataError(f"{len(groups)} study means cannot support {len(sample.x)} coefficients.")
    if effects != "fixed":
        return
    if groups.all_single or not design.has_intercept:
        raise DataError("Study fixed effects need studies with several estimates, and a formula with an intercept.")
    for columns, what in ((sample.x, ""), (sample.w, "The instrument for ")):
        if (
            columns is not None
            and (flat := (groups.variance(columns) <= 1e-20 * np.mean(columns**2, axis=1)[:, None]).all(axis=1))[
                1:
            ].any()
        ):
            names = quoted(np.array(design.names)[flat][1:])
            raise DataError(f"{what}{names} does not vary within any study, so study fixed effects leave it nothing.")


def _first_stage(regression: FunnelRegression, sample: Sample, design: Design) -> tuple[float, AndersonRubin | None]:
    """The weakest first stage's F, and the test of the mean if there is just one."""
    (units, weights), columns = regression.units(sample), np.flatnonzero(~design.without_se)
    assert units.w is not None
    stages = [replace(units, y=units.x[column], x=units.w, w=None) for column in columns]
    strength = float(np.min([first_stage_f(stage, regression.solve(stage, weights), columns) for stage in stages]))
    return strength, AndersonRubin.of(regression, units, weights, design.average, columns[0]) if len(
        columns
    ) == 1 else None


@dataclass(frozen=True)
class PetPeese:
    """The conditional estimator. Its coefficients are those of the sample's own columns, without the funnel term."""

    rule: str
    average: np.ndarray
    vcov: str = "model"
    """For the test of the `standard` rule. Only "model" takes a batch of data sets."""

    def choose(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Whether to use PEESE, and the t-statistic that decides it."""
        linear = funnel_columns(sample, (1,))
        pet = unrestricted_wls(linear)
        if self.rule == "published":
            contrast, critical = np.append(0 * self.average, 1.0), 1.96
        else:
            contrast, critical = np.append(self.average, 0.0), stdtrit(pet.model_df, 0.975)
        if self.rule == "published" or self.vcov == "model":
            # A row drawn twice carries twice the influence, but two independent errors.
            variance = np.sum(((contrast @ pet.influence) * pet.se) ** 2 / np.maximum(sample.row_counts, 1), axis=-1)
        else:
            uncertainty = analytic(linear, pet, self.vcov)
            variance, critical = uncertainty.errors(contrast) ** 2, stdtrit(uncertainty.df(contrast), 0.975)
        with np.errstate(all="ignore"):
            t = pet.beta @ contrast / np.sqrt(variance)
        return (t if self.rule == "published" else np.abs(t)) > critical, t

    def __call__(self, sample: Sample) -> np.ndarray:
        use_peese, t = self.choose(sample)
        otherwise = sample if self.rule == "published" else funnel_columns(sample, (1,))
        size = len(self.average)
        peese, other = (unrestricted_wls(part).beta[..., :size] for part in (funnel_columns(sample, (2,)), otherwise))
        chosen = np.where(use_peese[..., None], peese, other)
        if self.rule == "standard" and self.vcov != "model":  # PET stands where its mean has no clustered error.
            return chosen
        return np.where(np.isnan(t)[..., None], np.nan, chosen)


@naming_hazards
def fit_pet_peese(
    data: MetaData,
    formula: str = "~ 1",
    *,
    rule: str = "standard",
    vcov: str | None = None,
    replicates: int = 1000,
    random_seed: int | None = 0,
) -> FrequentistFit:
    """PEESE or its alternative, chosen by a test on PET. `vcov="bootstrap"` repeats the choice in each replicate.

    `"standard"`: PEESE if PET's mean differs from 0 (two-sided, 5%), else PET. `"published"`, as in the VSL tables:
    PEESE if PET's slope has a classical t above 1.96, else the mean weighted by 1 / se².
    """
    check_choice("rule", rule, ("standard", "published"))
    check_errors_vary(data)
    design = build_design(data, formula)
    build_design(design.data, with_funnel_terms(formula, "pet"))  # refuses what PET cannot fit
    sample = sample_of(design)
    analytic_vcov = vcov if vcov not in (None, "bootstrap") else "model" if sample.groups.all_single else "CR2"
    check_choice("vcov", analytic_vcov, ("CR2", "CR1", "CR0", "model"))
    estimator = PetPeese(rule, design.average, str(analytic_vcov))
    solve(design.data, funnel_columns(sample, (1,)), unrestricted_wls, "PET-PEESE")
    use_peese, t = estimator.choose(sample)
    chosen = "PEESE" if use_peese else "PET" if rule == "standard" else "the weighted mean"

    used = sample if chosen == "the weighted mean" else funnel_columns(sample, (2 if use_peese else 1,))
    solution, own = solve(design.data, used, unrestricted_wls, "PET-PEESE"), slice(len(design.names))
    whole = analytic(used, solution, estimator.vcov)
    uncertainty = replace(whole, root=whole.root[own])
    batched = rule == "published" or estimator.vcov == "model"
    resampler = Resampler(sample, estimator, batched, Support.of(used, solution))
    if vcov == "bootstrap":
        uncertainty = resampler.bootstrap(replicates, random_seed)
    tested = "slope" if rule == "published" else "mean"
    outcome = "has no standard error to test it by" if np.isnan(t) else f"has t = {number(float(t))}"
    details = [f"Chosen: {chosen}, since PET's {tested} {outcome}"]
    fit = FrequentistFit(
        design, f"PET-PEESE ({rule} rule)", solution.beta[own], uncertainty, details=details, resampler=resampler
    )
    fit.statistics["chosen"] = chosen
    record_pooled_weights(fit, solution.influence[own])
    idle = idle_resampling(fit_pet_peese, vcov, replicates=replicates, random_seed=random_seed)
    return finish(fit, *idle, corrects=True)
