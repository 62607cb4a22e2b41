"""The likelihood without selection in plain PyTensor, which stands in for the kernel under JAX and in Hessians."""

from __future__ import annotations

import warnings
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import grad
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, register_funcify_and_cache_key

from bayes2sre.bayes.pymc.compat import graph_settings
from bayes2sre.core.covariance import LOG_2PI
from bayes2sre.core.groups import Groups


def plain_log_density(y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any) -> Any:
    """Each group's log-likelihood, by the algebra of `core.kernels.plain`. `bounds` must be a constant.

    It is written in variances, so that it has every derivative at a rho of 0.
    """
    groups = Groups(np.diff(bounds.data))

    def by_group(values: Any) -> Any:
        return values[np.arange(len(groups)) % values.shape[0]]

    def total(values: Any) -> Any:
        return pt.zeros(len(groups), "float64")[groups.codes].inc(values)

    is_by_row = pt.eq(sigma_mu.shape[0], groups.n_rows)
    within = sigma_mu[pt.switch(is_by_row, np.arange(groups.n_rows), groups.codes % sigma_mu.shape[0])]
    between, rho, residuals = by_group(sigma_eta) ** 2, by_group(rho), y - mean
    diagonal = within**2 + (1 - rho[groups.codes]) * se**2
    s11, s1s, sss, s1r, ssr = (total(each / diagonal) for each in (1.0, se, se**2, residuals, se * residuals))
    determinant = (1 + between * s11) * (1 + rho * sss) - between * rho * s1s**2
    # Given y, the study effect has the mean between * a, and the shared error the mean rho * u * se.
    a = ((1 + rho * sss) * s1r - rho * s1s * ssr) / determinant
    u = ((1 + between * s11) * ssr - between * s1s * s1r) / determinant
    rest = residuals - (between * a)[groups.codes] - (rho * u)[groups.codes] * se
    by_row = LOG_2PI + pt.log(diagonal) + rest**2 / diagonal
    return -0.5 * (total(by_row) + pt.log(determinant) + between * a**2 + rho * u**2)


def plain_gradient(weights: Any, y: Any, mean: Any, se: Any, bounds: Any, *terms: Any) -> list[Any]:
    """The gradient of a weighted sum of `plain_log_density`, for the mean, sigma_eta, sigma_mu and rho."""
    # Copies make these partial derivatives, also where one argument is computed from another.
    mean, *copies = parameters = [each.copy() for each in (mean, *terms)]
    value = plain_log_density(y, mean, se, bounds, *copies)
    return grad(None, parameters, known_grads={value: weights + pt.zeros_like(value)})


class PlainCurvature(Op):
    """The derivatives of `plain_gradient` along given directions, of which a Hessian is made.

    It takes the bounds; the weights, sigma_eta, sigma_mu, rho, y, mean and se, for which it gives derivatives; and a
    direction for each part of the gradient. It runs in Python, since a Hessian repeats it for every variable, and
    compiling the copies would take minutes.
    """

    __props__ = ()

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [value.type() for value in inputs[1:8]])

    @staticmethod
    def in_pytensor(inputs: Any) -> list[Any]:
        copies = [each.copy() for each in inputs[1:8]]
        gradient = plain_gradient(copies[0], *copies[4:], inputs[0], *copies[1:4])
        along = sum((part * direction).sum() for part, direction in zip(gradient, inputs[8:], strict=True))
        return grad(along, copies)

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        bounds, weights, *others = inputs
        first, *rest = _curvature_function(tuple(bounds))(np.resize(weights, len(bounds) - 1), *others)
        for output, value in zip(outputs, [first.reshape(len(weights), -1).sum(axis=1), *rest], strict=True):
            output[0] = value


@lru_cache(maxsize=4)
def _curvature_function(bounds: tuple[int, ...]) -> Any:
    vectors = [pt.dvector() for _ in range(11)]
    with graph_settings():
        outputs = PlainCurvature.in_pytensor([pt.as_tensor(np.array(bounds)), *vectors])
        return pytensor.function(vectors, outputs, mode="FAST_COMPILE")


@register_funcify_and_cache_key(PlainCurvature)
def run_in_python(op: Any, node: Any = None, **kwargs: Any) -> tuple[Any, None]:
    """Make PyTensor's numba backend call an operation's Python code, without warning that this may be slow."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return generate_fallback_impl(op, node, **kwargs), None
