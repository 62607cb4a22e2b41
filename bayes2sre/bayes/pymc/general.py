"""The likelihood with a known covariance of the sampling errors, or with random slopes, in PyTensor."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes2sre.bayes.model.parts.part import Values
from bayes2sre.bayes.model.parts.slopes import VARYING_COLUMNS
from bayes2sre.bayes.model.problem import sample_inputs
from bayes2sre.bayes.pymc.distributions import GroupedRV, pm
from bayes2sre.bayes.pymc.ops import Columns, GroupLikelihood, MixedLikelihood, SlopesLikelihood
from bayes2sre.core.blocks import Blocks
from bayes2sre.core.covariance import LOG_2PI
from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Point, Sample
from bayes2sre.errors import DataError


def log_density(residuals: Any, values: Values, between: Any, within: Any, rho: Any, *mixing: Any) -> Any:
    """Each study's log-likelihood, without the constant of any rotation. `values` has the model's inputs.

    `mixing` is the last two arguments of `MixedLikelihood`, if each study's latent variables are to be integrated out.
    """
    codes, bounds, se = values["study_of_row"], pt.as_tensor(values["bounds"]), values.get("rotated_se", values["se"])

    def rotated(column: Any) -> Any:
        if "rotation" not in values:
            return column
        return pt.zeros_like(column)[values["entry_mixture"]].inc(values["rotation"] * column[values["entry_row"]])

    def by_row(by_study: Any) -> Any:
        return by_study[codes % by_study.shape[0]]

    residuals, within = rotated(residuals), by_row(within) * values.get("stretch", 1.0)
    if (z := values.get(VARYING_COLUMNS)) is None:
        likelihood = MixedLikelihood() if mixing else GroupLikelihood()
        return likelihood(pt.zeros_like(residuals), -residuals, se, bounds, between, within, rho, *mixing)[0]
    size = round(between.type.shape[0] ** 0.5)
    if isinstance(z, Columns):  # The model is being compiled for NUTS, which has rotated them and needs only the sum.
        return SlopesLikelihood()(residuals, between, within, rho, z.columns, se, bounds)[0]
    z = pt.stack([rotated(z[:, position]) for position in range(size)])
    columns = (between.reshape((size, size, 1)) * z[:, None]).sum(axis=0)
    diagonal = within**2 + (1 - by_row(rho)) * se**2
    rows = pt.concatenate([columns, [pt.sqrt(by_row(rho) + 1e-300) * se, residuals]]) / pt.sqrt(diagonal)

    def total(terms: Any) -> Any:
        return pt.zeros((bounds.shape[0] - 1, *terms.shape[1:]))[codes].inc(terms)

    # Each column in turn is swept out of the studies' cross-products, which leaves the residuals' quadratic form.
    value, products = total(LOG_2PI + pt.log(diagonal)), total(rows.T[:, :, None] * rows.T[:, None])
    for _ in range(size + 1):
        pivot = 1 + products[:, 0, 0]
        value += pt.log(pivot)
        products = products[:, 1:, 1:] - products[:, 1:, 0, None] * products[:, None, 0, 1:] / pivot[:, None, None]
    return -0.5 * (value + products[:, 0, 0])


def _sample(se: np.ndarray, bounds: np.ndarray, known: np.ndarray, z: np.ndarray | None = None) -> Sample:
    groups = Groups(np.diff(bounds))
    return Sample(se, se, se[None], groups, se[:0], known=Blocks(groups, known) if len(known) else None, z=z)


class _GeneralRV(GroupedRV):
    name = "general_three_component"
    signature = "(n),(n),(b),(e),(m),(r),(z),(v)->(n)"
    _print_name = ("ThreeComponent", "\\operatorname{ThreeComponent}")

    @staticmethod
    def _draw(rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        mean, se, bounds, *terms, z, known = parameters
        if not len(mean) == len(se) == bounds[-1]:
            raise DataError("The model's studies and rows are fixed, so pm.set_data cannot change their number.")
        sample = _sample(se, bounds, known, z.reshape(len(se), -1).T if len(z) else None)
        return mean + sample.covariance_at(Point(mean, *terms)).draw(rng)


class General(pm.Continuous):  # type: ignore[name-defined]
    """The distribution of the estimates in these models, whose `logp` has one value per group.

    It takes the vectors mean, se, group bounds, sigma_eta, sigma_mu and rho. Then come the varying columns, row by row,
    and the values of the known covariance's `Blocks`, of which either may be empty.
    """

    rv_op = _GeneralRV()

    @classmethod
    def dist(cls, *parameters: Any, **kwargs: Any) -> Any:
        return super().dist(list(parameters), **kwargs)

    def support_point(rv: Any, size: Any, mean: Any, *_: Any) -> Any:
        return mean

    def logp(
        value: Any, mean: Any, se: Any, bounds: Any, between: Any, within: Any, rho: Any, z: Any, known: Any
    ) -> Any:
        sample = _sample(np.ones(bounds.data[-1]), bounds.data, known.data)
        inputs = sample_inputs(sample) | {"study_of_row": sample.groups.codes}
        values = {name: pt.as_tensor(array) for name, array in inputs.items()} | {"se": se, "bounds": bounds}
        if z.type.shape != (0,):
            values[VARYING_COLUMNS] = z.reshape((sample.groups.n_rows, -1))
        constant = 0.0 if sample.known is None else sample.known.rotation.log_jacobians
        return log_density(value - mean, values, between, within, rho) + constant
