"""Studies whose estimates repeat each other, and so leave an estimated rho without a proper posterior."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes2sre.bayes.model.problem import Problem
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.design import Design
from bayes2sre.errors import InferenceWarning
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import quoted

_CEILING = 0.999


def spare_rows(sample: Sample) -> np.ndarray:
    """For a study whose rows lie exactly on a line in `se`, how many more it has than that line needs; else 0."""
    groups = sample.groups
    se, *columns = (values - groups.spread(groups.mean(values)) for values in (sample.se, sample.y, *sample.x))
    varies = groups.sum(se**2) > 1e-18 * groups.sum(sample.se**2)
    on_line = np.ones(len(groups), dtype=bool)
    for centred, values in zip(columns, (sample.y, *sample.x), strict=True):
        slopes = varies * groups.sum(se * centred) / np.where(varies, groups.sum(se**2), 1.0)
        on_line &= groups.sum((centred - se * groups.spread(slopes)) ** 2) <= 1e-18 * groups.sum(values**2)
    return on_line * np.maximum(groups.sizes - 1 - varies, 0)


def with_proper_rho(problem: Problem, design: Design, also_equal: bool = False) -> tuple[Problem, list[Warning]]:
    """The problem, with rho kept from 1 if its posterior would run off there.

    As rho goes to 1 and such a study's own sd to 0, its density grows without limit. With one sd for all,
    every study must be such; a single fit then says so itself, and only `also_equal` asks for this.
    """
    prior = problem.description.correlation.priors.get("rho")
    free = problem.description.has_free_within
    if prior is None or prior.support[1] < 1 or not (free or also_equal):
        return problem, []
    spare = spare_rows(problem.sample)
    # In powers of 1 / sqrt(1 - rho): each spare row gains one, rho's prior costs two, and the sds' priors the rest.
    cost = 2 + (np.sqrt(np.count_nonzero(spare)) if free else 1)
    if spare.sum() <= cost or not (free or np.all((spare > 0) | (design.sizes <= 2))):
        return problem, []
    studies = design.labels[np.argsort(-spare, kind="stable")[: np.count_nonzero(spare)]]
    note = (
        f"rho has no proper posterior, since in {'study' if len(studies) == 1 else 'studies'} {quoted(studies, 5)} the "
        "estimates are duplicates, or an exact function of their standard errors. "
    )
    if "upper" in prior.parameters and prior.support[0] < _CEILING:
        capped = replace(prior, values=tuple((prior.parameters | {"upper": _CEILING}).values()))
        problem = problem.with_parts(correlation=replace(problem.description.correlation, priors={"rho": capped}))
        note += f"So it was kept below {_CEILING}. "
    return problem, [InferenceWarning(f"{note}Remove the duplicates, or fix rho, as with {option('rho', 0.5)}.")]
