"""From a user's arguments to the average over models of publication bias."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from bayes2sre.bayes.engines.inference import Inference
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.fit.fitting import options_among
from bayes2sre.bayes.model.duplicates import with_proper_rho
from bayes2sre.bayes.model.options import BayesRho, ModelOptions
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bias.average.design import with_funnel, without_bias
from bayes2sre.bias.average.funnel_errors import funnel_notices
from bayes2sre.bias.average.inference import AverageInference
from bayes2sre.bias.average.members import encompassing_problem, members_of
from bayes2sre.bias.average.result import BiasAverage
from bayes2sre.bias.average.table import bias_prior_names, funnel_terms
from bayes2sre.core.steps import SIDES, StepSelection
from bayes2sre.data.columns import fold
from bayes2sre.data.formulas.design import INTERCEPT, Design
from bayes2sre.data.formulas.slopes import refuse_selection
from bayes2sre.data.hazards import explains_failures
from bayes2sre.data.links import NEEDS_SIGNIFICANCE, refuse_under_link
from bayes2sre.data.metadata import MetaData
from bayes2sre.data.missing_errors import with_own_errors
from bayes2sre.data.sample_sizes import predicted_errors
from bayes2sre.errors import DataError, DataWarning, check_choice, no_effect
from bayes2sre.text.advice import option_name
from bayes2sre.text.docstrings import documented


@dataclass(frozen=True)
class BiasOptions:
    """The options that choose the members, apart from the model that they all share."""

    direction: str = "positive"
    steps: Any = None
    null: float = 0.0

    def __post_init__(self) -> None:
        check_choice("direction", self.direction, list(SIDES))
        if isinstance(self.null, bool) or not isinstance(self.null, Real) or not 0 <= float(self.null) < 1:
            raise DataError(f"{option_name('null')} must be a probability below 1, such as 0.5; got {self.null!r}.")
        self.step_sets()

    def step_sets(self) -> list[StepSelection] | None:
        """Check `steps`, and return it as sets of cut points; or None, for each model's default sets."""
        if self.steps is None:
            return None
        several = isinstance(self.steps, list | tuple) and any(
            isinstance(s, StepSelection) or np.ndim(s) for s in self.steps
        )
        given = self.steps if several else [self.steps]
        sets = [s if isinstance(s, StepSelection) else StepSelection(s, self.direction) for s in given]
        if any(s.weights or s.mechanism != "search" or s.direction not in (self.direction, "two-sided") for s in sets):
            raise DataError(
                f"The average tries every mechanism and estimates the weights, so {option_name('steps')} cannot set "
                f"either. The direction of each set of steps must be {self.direction!r} or two-sided."
            )
        if len({(s.steps, s.direction) for s in sets}) < len(sets):
            raise DataError(f"{option_name('steps')} lists one set of steps twice.")
        return sets

    def unused(self, model: ModelOptions, design: Design, reason: str) -> list[Warning]:
        """A warning for `null`, and for each prior on bias, if they were given and no average is fitted."""
        names = [f"The prior for {name}" for name in split_priors(model, design, bias_prior_names())[1]]
        return [DataWarning(no_effect(name, reason)) for name in ([*names, "null"] if self.null else names)]

    def infer(
        self,
        base: Problem,
        given: Mapping[str, Any],
        row: np.ndarray,
        settings: Settings,
        predicted: np.ndarray | None = None,
    ) -> AverageInference:
        """Build the members from `base`, the model without bias, and fit their average.

        `given` has the user's priors for the bias parameters, and `row` is where the pooled mean is read. The
        funnel terms are of the `predicted` standard errors, if those are given.
        """
        errors = base.sample.se if predicted is None else predicted
        members = members_of(base.description, errors, self.direction, self.step_sets(), float(self.null), given)
        whole = encompassing_problem(base, errors, members, self.direction, given)
        return AverageInference.of_members(whole, members, without_bias(row, list(funnel_terms())), settings)


def split_priors(model: ModelOptions, design: Design, names: Sequence[str]) -> tuple[ModelOptions, dict[str, Any]]:
    """Take the priors with these names out of a model, and return both. A like-named moderator keeps its prior."""
    known = {fold(name): name for name in names if fold(name) not in map(fold, design.names)}
    kept, taken = {}, {}
    for key, prior in (model.priors or {}).items():
        name = key if key in names and key not in design.names else known.get(fold(key))
        if name:
            taken[name] = prior
        else:
            kept[key] = prior
    return replace(model, priors=kept), taken


@explains_failures
def fit_average(
    design: Design, model: ModelOptions, bias: BiasOptions, settings: Settings, known: Inference | None = None
) -> BiasAverage:
    """Check that the model can be averaged, and fit the average.

    `known` is the same model without bias, if that has been fitted already.
    """
    refuse_under_link(design.data, NEEDS_SIGNIFICANCE, "The average over bias models")
    refuse_selection(design, "The average over bias models")
    if (own := with_own_errors(design.data, "The average over bias models")) is not design.data:
        design, known = model.design(own, design.formula), None
    model, given = split_priors(model, design, bias_prior_names())
    if design.levels:
        raise DataError(f"The average cannot include additional random effects. Leave out {option_name('random')}.")
    if design.has_error_terms:
        raise DataError("The average has its own terms in the standard error. Leave those out of the formula.")
    if clash := set(design.names) & set(funnel_terms()):
        raise DataError(f"The moderator {min(clash)!r} has the name of a term of the average. Write I({min(clash)}).")
    base, notices = replace(model, selection=None).set_up(design)
    intercept_prior = base.description.mean.priors.get(INTERCEPT)
    if bias.null and (intercept_prior is None or (intercept_prior.stated and design.has_moderators)):
        raise DataError(
            f"{option_name('null')} refers to the mean at the average values of the moderators, so it needs a formula "
            "with an intercept. If there are moderators, the intercept must also keep its default prior."
        )
    base, about_rho = with_proper_rho(base, design)
    predicted = predicted_errors(design.data)
    notices += funnel_notices(design.data, predicted)
    if "omega_headline" in given and not base.description.has_two_levels:
        notices.append(DataWarning(no_effect("The prior for omega_headline", "each study has one estimate")))
    inference = bias.infer(
        base, given, design.average, settings, None if predicted is None else predicted[design.order]
    )
    if "omega_hacking" in given and not any(member.model.is_p_hacking for member in inference.members):
        notices.append(DataWarning(no_effect("The prior for omega_hacking", "this average has no model of p-hacking")))
    inference.uses_sample_sizes = predicted is not None
    if known is not None:
        inference.base = known
    whole_design = with_funnel(design, list(funnel_terms()), bias.direction, predicted)
    return BiasAverage(whole_design, inference, [*notices, *about_rho])._checked()


@documented
def fit_bias_average(
    data: MetaData,
    formula: str = "~ 1",
    *,
    direction: str = "positive",
    steps: Sequence[Any] | None = None,
    null: float = 0.0,
    rho: BayesRho = "estimate",
    within: str = "equal",
    tails: str = "normal",
    scale: str | None = None,
    priors: Mapping[str, Any] | None = None,
    draws: int = 1000,
    tune: int = 400,
    chains: int = 4,
    cores: int | None = None,
    target_accept: float = 0.9,
    random_seed: int | None = None,
    progressbar: bool | None = None,
) -> BiasAverage:
    """Correct for publication bias by averaging models of no bias, selection, p-hacking, PET and PEESE.

    PET is the precision-effect test, and PEESE the precision-effect estimate with standard error. If the data have
    sample sizes, those two use the standard errors that the sizes predict. The models of p-hacking need one estimate
    per study and normal tails. The average suits data that the default model fits, and `correct_bias` uses it only
    there.

    Parameters
    ----------
    steps : list
        A set of cut points of the p-value, such as `[0.025, 0.05]`, or a list of such sets or of `StepSelection`
        objects. It replaces the default sets.
    priors : mapping
        As in `fit_bayes`. It also takes `omega`, `omega_headline`, `omega_hacking`, `pet` and `peese`.
    draws : int
        The number of posterior draws per chain. It also sets the effective number for each model.

    Returns
    -------
    BiasAverage
        The averaged posterior, whose means and predictions are corrected.

    Notes
    -----
    Each model is weighted by its prior probability times its marginal likelihood, as in robust Bayesian meta-analysis
    (RoBMA; Bartoš et al. 2023), which has other priors and no models of p-hacking. `tune` and `target_accept` serve
    only a model that has to fall back on NUTS.

    Examples
    --------
    >>> import bayes2sre as b2
    >>> average = b2.fit_bias_average(b2.datasets.load("hackshaw1998"), direction="positive", random_seed=1)
    >>> average.families.index.tolist()
    ['no bias', 'selection', 'PET and PEESE']
    """
    model, settings = options_among(locals())
    bias, design = BiasOptions(direction, steps, null), model.design(data, formula)
    # With one estimate per study rho plays no part, and the default should draw no warning.
    model = replace(model, rho=0.5) if model.estimates_rho and design.sizes.max() == 1 else model
    return fit_average(design, model, bias, settings)
