"""From a design to the arrays that the estimators take, with notices about what its studies can support."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bayes2sre.core.blocks import Blocks
from bayes2sre.core.groups import Groups
from bayes2sre.core.robust import lone_coefficients
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.design import Design
from bayes2sre.data.formulas.scale import centred_columns
from bayes2sre.data.metadata import as_reported, has_covariance, has_errors, is_stated, rho_by_group
from bayes2sre.errors import DataError, unused_options
from bayes2sre.text.advice import option_name

_NEGLIGIBLE = 1e-5
"""The standard error that stands in for none, as a share of the sd of the estimates."""
_INDEPENDENT = object()


def sample_of(design: Design, rho: Any = _INDEPENDENT) -> Sample:
    """Turn a design into the arrays that the estimators take, with the rows sorted by study.

    A method that models the correlation of the errors gives `rho`, and then gets any known covariance in its place.
    """
    data, order = design.data, design.order
    is_known = rho is not _INDEPENDENT and has_covariance(data)
    if is_known and is_stated(rho):
        raise DataError(
            f"The covariance of the sampling errors is known, so there is no {option_name('rho')} to give. Leave that "
            f"out, or read the table without {option_name('covariance')}."
        )
    x = np.ascontiguousarray(design.matrix[order].T)
    correlations = rho_by_group(0.0 if is_known or rho is _INDEPENDENT else rho, data)
    groups = Groups(design.sizes)
    # With one row per group, rho is only a way of splitting a known variance.
    correlations = np.zeros(len(groups)) if groups.all_single or not has_errors(data) else correlations
    w = None if design.scale is None else np.ascontiguousarray(centred_columns(design.scale)[:, order])
    firsts = np.cumsum([0, *(len(level.labels) for level in design.levels)])
    codes = [level.codes[order] + first for level, first in zip(design.levels, firsts, strict=False)]
    levels = np.array(codes) if codes else None
    y, se = data.estimates[order], data.standard_errors[order]
    reported = np.array(as_reported(data))[:, order] if data.link else None
    if not has_errors(data):
        _check_variation(y, x, groups)
        se = np.full(len(y), _NEGLIGIBLE * np.std(np.sort(y)))
    known = None
    if is_known:
        entries = data._internals.correlations[order][:, order].tocoo()
        entries.data = entries.data * (se[entries.row] * se[entries.col])
        known = Blocks.of_sparse(groups, entries)
    z = design.slopes and design.slopes.z
    return Sample(y, se, x, groups, correlations, None, w, levels, reported, has_errors(data), known, z)


def _check_variation(y: np.ndarray, x: np.ndarray, groups: Groups) -> None:
    """Refuse estimates without errors that show no variation, since they would be taken to be exact."""
    if np.ptp(y) == 0:
        raise DataError("All the estimates are equal and none has a standard error, so nothing can be fitted.")
    within, columns = (values - groups.spread(values[..., groups.bounds[:-1]]) for values in (y, x))
    slopes, _, rank, _ = np.linalg.lstsq(columns.T, within)
    if len(y) - len(groups) > rank and np.abs(within - slopes @ columns).max() < _NEGLIGIBLE * np.std(y):
        raise DataError(
            "The estimates do not vary within any study, beyond what the moderators explain, and none has a standard "
            "error. The model would take them to be exact. Keep one row of each study."
        )


def without_offsets(design: Design, sample: Sample) -> Sample:
    """The sample that a frequentist estimator fits: the offsets are taken off the estimates, and are not columns."""
    count = len(design.estimated)
    return replace(sample, y=sample.y - sample.x[count:].sum(axis=0), x=sample.x[:count]) if design.offsets else sample


def describe_rho(sample: Sample) -> str:
    """Say what is assumed about the correlation of sampling errors, to follow "Assumes:"."""
    if not sample.has_errors:
        return "no sampling error is told apart, so rho plays no part"
    if sample.groups.all_single:
        return "one estimate per study, so this is the ordinary random-effects model and rho plays no part"
    if sample.known is not None:
        return "the covariance of a study's sampling errors is known"
    low, high = sample.rho.min(), sample.rho.max()
    value = f"rho = {low:g}" if low == high else f"rho from {low:g} to {high:g}, by study"
    return f"a study's sampling errors have correlation {value}"


def lone_in_design(design: Design) -> np.ndarray:
    """Which coefficients a single study determines, wholly or in part, whatever the estimator's weights."""
    if not design.has_moderators:
        return np.zeros(len(design.estimated), dtype=bool)
    return lone_coefficients(design.matrix[design.order, : len(design.estimated)].T, Groups(design.sizes))


def lone_studies(design: Design, full_leverage: float) -> np.ndarray:
    """Which studies alone determine part of the regression, as by a category that no other has.

    Such a study's block of the hat matrix has an eigenvalue of 1, which is taken to be any above `full_leverage`.
    """
    basis, groups = np.linalg.qr(design.matrix[design.order, : len(design.estimated)])[0], Groups(design.sizes)
    lone = groups.sum(np.sum(basis**2, axis=1)) > full_leverage  # No eigenvalue exceeds the sum of the leverages.
    for study in np.flatnonzero(lone):
        lone[study] = np.linalg.norm(basis[groups.codes == study], 2) ** 2 > full_leverage
    return lone


def unused_when_ungrouped(function: Callable[..., Any], design: Design, **given: Any) -> list[Warning]:
    """Warn of each of these options that was given, and has no effect since every study has one estimate.

    Nor has `rho` any in a table without standard errors.
    """
    if "rho" in given and not has_errors(design.data) and design.sizes.max() > 1:
        return unused_options(function, "the table has no standard errors", rho=given["rho"])
    return unused_options(function, "each study has one estimate", **given) if design.sizes.max() == 1 else []


def slope_notices(design: Design, sample: Sample) -> list[Warning]:
    """The warnings about any coefficients that vary by study."""
    return design.slopes.notices(sample.z_given_x[1].any(axis=0)) if design.slopes else []
