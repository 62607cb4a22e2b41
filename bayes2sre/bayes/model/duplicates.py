"""Studies whose estimates repeat each other, and so leave rho or their own sds without a proper posterior."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes2sre.bayes.model.problem import Problem
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.design import Design
from bayes2sre.errors import ConvergenceError, InferenceWarning
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import quoted

_CEILING = 0.999


def redundant_rows(sample: Sample) -> np.ndarray:
    """Count, for each study whose rows lie exactly on a line in `se`, the rows beyond those that fix that line."""
    groups = sample.groups
    se, *columns = (values - groups.spread(groups.mean(values)) for values in (sample.se, sample.y, *sample.x))
    varies = groups.sum(se**2) > 1e-18 * groups.sum(sample.se**2)
    on_line = np.ones(len(groups), dtype=bool)
    for centred, values in zip(columns, (sample.y, *sample.x), strict=True):
        slopes = varies * groups.sum(se * centred) / np.where(varies, groups.sum(se**2), 1.0)
        on_line &= groups.sum((centred - se * groups.spread(slopes)) ** 2) <= 1e-18 * groups.sum(values**2)
    return on_line * np.maximum(groups.sizes - 1 - varies, 0)


def check_own_sds(problem: Problem, design: Design) -> None:
    """Refuse a separate sd for each study if one has no errors and no scatter, since its density then has no limit."""
    sample, groups = problem.sample, problem.sample.groups
    if sample.has_errors or not problem.description.has_free_within:
        return
    tied = (groups.sizes > 1) & (groups.sum(np.abs(sample.y - groups.spread(groups.min(sample.y)))) == 0)
    if tied.any():
        raise ConvergenceError(
            f"{option('within', 'free')} has no proper posterior, since there are no standard errors and these studies "
            f"only repeat one value: {quoted(design.labels[tied], 5)}. Keep one row of each, or use "
            f"{option('within', 'equal')}."
        )


def with_proper_rho(problem: Problem, design: Design) -> tuple[Problem, list[Warning]]:
    """Cap the prior on rho below 1 if its posterior would be improper, and return the problem with any warning.

    As rho goes to 1 and the sd of a study with redundant rows goes to 0, that study's density grows without limit. With
    one sd for all, this needs every study to have such rows.
    """
    prior = problem.description.correlation.priors.get("rho")
    free = problem.description.has_free_within
    if prior is None or prior.support[1] < 1:
        return problem, []
    redundant = redundant_rows(problem.sample)
    # In powers of 1 / sqrt(1 - rho): each redundant row gains one, rho's prior costs two, and the sds' priors the rest.
    penalty = 2 + (np.sqrt(np.count_nonzero(redundant)) if free else 1)
    if redundant.sum() <= penalty or not (free or np.all((redundant > 0) | (design.sizes <= 2))):
        return problem, []
    studies = design.labels[np.argsort(-redundant, kind="stable")[: np.count_nonzero(redundant)]]
    note = (
        f"rho has no proper posterior, since in {'study' if len(studies) == 1 else 'studies'} {quoted(studies, 5)} the "
        "estimates are duplicates, or an exact function of their standard errors. "
    )
    if "upper" in prior.parameters and prior.support[0] < _CEILING:
        capped = replace(prior, values=tuple((prior.parameters | {"upper": _CEILING}).values()))
        problem = problem.with_parts(correlation=replace(problem.description.correlation, priors={"rho": capped}))
        note += f"So it was kept below {_CEILING}. "
    return problem, [InferenceWarning(f"{note}Remove the duplicates, or fix rho, as with {option('rho', 0.5)}.")]
