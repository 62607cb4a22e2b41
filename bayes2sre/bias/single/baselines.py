"""`fit_baseline`: the conventional estimators, and the corrections that need no options of their own."""

from __future__ import annotations

import importlib
from functools import partial
from typing import Any

from bayes2sre.catalogue import BASELINES
from bayes2sre.core.steps import SIDES
from bayes2sre.data.formulas.building import build_design
from bayes2sre.data.hazards import explains_failures
from bayes2sre.data.links import NEEDS_SIGNIFICANCE, NEEDS_ZERO, refuse_under_link
from bayes2sre.data.metadata import DEFAULT_RHO, MetaData, Rho, refuse_with_covariance
from bayes2sre.data.missing_errors import require_errors, with_own_errors
from bayes2sre.data.sample_sizes import asymmetry_notices
from bayes2sre.errors import DataError, check_choice, unused_options
from bayes2sre.frequentist.degeneracy import variance_notices
from bayes2sre.frequentist.result import FrequentistFit, assemble, finish, solve
from bayes2sre.frequentist.solution import Estimator, mirrored
from bayes2sre.results.samples import describe_rho, sample_of, unused_when_ungrouped
from bayes2sre.text.docstrings import documented

_NOT_UNDER_LINK = {"waap": NEEDS_ZERO, "kink": NEEDS_ZERO, "stem": NEEDS_ZERO, "p_uniform_star": NEEDS_SIGNIFICANCE}
_WITHOUT_ERRORS = ("simple_mean", "group_means", "aggregate")


def baseline(name: str) -> Estimator:
    """The estimator behind a `method` of `fit_baseline`, as a function from a `Sample` to a `Solution`."""
    module, _, function = BASELINES[name].solver.rpartition(".")
    return getattr(importlib.import_module(f"bayes2sre.{module}"), function)


@documented
@explains_failures
def fit_baseline(
    data: MetaData,
    formula: str = "~ 1",
    *,
    method: str,
    rho: Rho = DEFAULT_RHO,
    direction: str = "positive",
    vcov: str | None = None,
    replicates: int = 1000,
    random_seed: int | None = 0,
) -> FrequentistFit:
    """Fit a conventional estimator, or one of five single corrections for publication bias, for comparison.

    Parameters
    ----------
    method : str
        The estimator: `simple_mean`, `group_means`, `fixed_effect`, `wls`, `dersimonian_laird`, `top10`,
        `sampling_gls`, `robumeta_corr`, `robumeta_hier` or `aggregate`. Or a correction, which takes a `direction` and
        no moderators: `waap` (Ioannidis et al. 2017), `kink` (Bom and Rachinger 2019), `stem` (Furukawa 2019),
        `p_uniform_star` (van Aert and van Assen 2026) or `worst_case` (Mathur and VanderWeele 2020).

    Returns
    -------
    FrequentistFit
        The fit.
    """
    check_choice("method", method, list(BASELINES))
    listed, estimator = BASELINES[method], baseline(method)
    title, uses_rho = listed.title, "rho" in listed.needs
    if method not in _WITHOUT_ERRORS:
        require_errors(data, f"The method {method!r}")
    design = build_design(with_own_errors(data) if listed.row else data, formula)
    if method in _NOT_UNDER_LINK:
        refuse_under_link(data, _NOT_UNDER_LINK[method])
    if method == "robumeta_corr":
        refuse_with_covariance(data, f"The method {method!r}", "its weights are defined by one rho")
    sample = sample_of(design, rho)
    if "formula" not in listed.needs and design.has_moderators:
        raise DataError(f"{title} takes no moderators.")
    check_choice("direction", direction, ("positive", "negative") if "direction" in listed.needs else list(SIDES))
    if direction == "negative" and "direction" in listed.needs:
        estimator = partial(mirrored, estimator)
    if method == "aggregate" and len(sample.groups) <= len(sample.x):
        raise DataError(f"{len(sample.groups)} study means cannot support {len(sample.x)} coefficients.")
    details = [f"Direction: {direction} results are favoured"] if "direction" in listed.needs else []
    solution = solve(design.data, sample, estimator, title)
    if len(solution.sample(sample).y) < len(sample.y):
        error = "the standard error of the row nearest to it" if method == "stem" else "its median standard error"
        details.append(f"Each study is represented by its median estimate and {error}")
    if uses_rho:
        notices = unused_when_ungrouped(fit_baseline, design, rho=rho)
    else:
        notices = unused_options(fit_baseline, f"the weights of {method!r} do not use it", rho=rho)
    if listed.row is None:
        notices += unused_options(fit_baseline, f"{method!r} corrects for no bias", direction=direction)
    if listed.reads_funnel:
        notices += asymmetry_notices(data)
    if method == "robumeta_hier" or (method == "robumeta_corr" and 0 in solution.sds.values()):
        notices += variance_notices(design, sample, solution, repr(method))
    fit = assemble(
        design,
        sample,
        estimator,
        title,
        vcov,
        replicates,
        random_seed,
        assumptions=describe_rho(sample) if uses_rho else "",
        details=details,
        solution=solution,
        batched="formula" in listed.needs,
    )
    options: dict[str, Any] = {"direction": direction, "vcov": vcov, "replicates": replicates}
    fit._internals.repeat = partial(fit_baseline, method=method, rho=rho, random_seed=random_seed, **options)
    fit._internals.uses_rho = uses_rho
    return finish(fit, *notices, corrects=listed.row is not None)
