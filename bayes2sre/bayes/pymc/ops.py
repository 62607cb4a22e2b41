"""The compiled likelihoods as PyTensor operations, with their gradients."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op, node_rewriter
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor.basic import Alloc
from pytensor.tensor.rewriting.basic import register_specialize

from bayes2sre.bayes.pymc.compat import define_gradient
from bayes2sre.core.kernels import VALUE
from bayes2sre.core.kernels.broadcasting import in_full, pull_back
from bayes2sre.core.kernels.headline import staged_likelihood
from bayes2sre.core.kernels.jit import KERNELS_KEY, source_key
from bayes2sre.core.kernels.mixed import mixed_likelihood
from bayes2sre.core.kernels.plain import plain_likelihood
from bayes2sre.core.kernels.selected import selection_likelihood

_SOURCE_KEY = KERNELS_KEY + source_key(Path(__file__).parent)
_PARAMETERS = (1, 4, 5, 6, 7)
"""The inputs that have a gradient: mean, sigma_eta, sigma_mu, rho, and omega or (kappa, nu)."""


def _plain(y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any) -> Any:
    if not len(y) == len(mean) == len(se) == bounds[-1]:
        raise ValueError("the estimates, means, standard errors and groups must have one length")
    by_row, by_group = plain_likelihood(y, mean, se, bounds, *in_full(bounds, sigma_eta, sigma_mu, rho))
    return by_group[:, VALUE].copy(), by_row, by_group


def _selected(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any,
    omega: Any, cuts: Any, options: Any,
) -> Any:  # fmt: skip
    if not len(y) == len(mean) == len(se) == bounds[-1] or len(omega) != len(cuts) + 1:
        raise ValueError("the rows must have one length, and omega one value for each interval")
    (between, within, correlation), (side, mechanism, effort) = in_full(bounds, sigma_eta, sigma_mu, rho), options
    by_row, by_group = selection_likelihood(
        y, mean, se, bounds, between, within, correlation, omega, cuts, int(side), int(mechanism), effort
    )
    return by_group[:, VALUE].copy(), by_row, by_group


def _staged(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any,
    omega: Any, cuts: Any, options: Any,
) -> Any:  # fmt: skip
    if not len(y) == len(mean) == len(se) == bounds[-1] or len(omega) != len(cuts) + 1 + (options[3] > 0):
        raise ValueError("the rows must have one length, and omega one value for each interval")
    terms = in_full(bounds, sigma_eta, sigma_mu, rho)
    by_row, by_group = staged_likelihood(
        y, mean, se, bounds, *terms, omega.copy(), cuts.copy(), options.copy(), np.bool_(True)
    )
    return by_group[:, VALUE].copy(), by_row, by_group


def _mixed(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any, mixing: Any, depth: Any
) -> Any:
    terms = in_full(bounds, sigma_eta, sigma_mu, rho)
    by_row, by_group = mixed_likelihood(y, mean, se, bounds, *terms, mixing[0], mixing[1], depth[0], np.bool_(True))
    return by_group[:, VALUE].copy(), by_row, by_group


def _gradient(weights: Any, by_row: Any, by_group: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any) -> Any:
    return pull_back(weights, by_row, by_group, bounds, len(sigma_eta), len(sigma_mu), len(rho))


def _combine(coefficients: Any, columns: Any) -> Any:
    total = np.zeros(columns.shape[1])
    for k in range(len(columns)):
        for j in range(len(total)):
            total[j] += coefficients[k] * columns[k, j]
    return total


def _project(values: Any, columns: Any) -> Any:
    products = np.empty(len(columns))
    for k in range(len(columns)):
        total = 0.0
        for j in range(len(values)):
            total += values[j] * columns[k, j]
        products[k] = total
    return products


class _KernelOp(Op):
    """Runs one function, as it is in Python and jitted under numba."""

    __props__ = ()
    function: Any

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        values = self.function(*(np.array(value, order="C") for value in inputs))
        for output, value in zip(outputs, values if len(outputs) > 1 else [values], strict=True):
            output[0] = value


@register_funcify_and_cache_key(_KernelOp)
def _jit(op: _KernelOp, node: Any = None, **_: Any) -> tuple[Any, str]:
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "fastmath": {"reassoc", "contract"}}
    return numba.njit(op.function, **options), f"{type(op).__name__}{_SOURCE_KEY}"


class _Projection(_KernelOp):
    function: Any = staticmethod(_project)

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [pt.dvector()])


@define_gradient
class LinearMean(_Projection):
    """coefficients @ columns. It compiles seconds faster than BLAS calls, whose threads also contend with chains."""

    function: Any = staticmethod(_combine)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [_Projection()(cotangents[0], inputs[1]), grad_not_implemented(self, 1, inputs[1])]


@dataclass
class Columns:
    """A matrix that is stored column by column, and multiplied by `LinearMean`."""

    columns: Any

    def __matmul__(self, coefficients: Any) -> Any:
        return LinearMean()(coefficients, self.columns)


class _Gradient(_KernelOp):
    function: Any = staticmethod(_gradient)

    def make_node(self, *inputs: Any) -> Any:
        """The weights, the likelihood's other outputs and the bounds; then sigma_eta, sigma_mu and rho."""
        return Apply(self, list(inputs), [pt.dvector(), *(value.type() for value in inputs[4:]), pt.dvector()])


@register_specialize
@node_rewriter([_Gradient])
def _keep_common_weight(fgraph: Any, node: Any) -> list[Any] | None:
    """A summed likelihood weights every group alike, and filling a vector with that weight is slow to compile."""
    weights, *others = node.inputs
    if (
        weights.owner is None
        or not isinstance(weights.owner.op, Alloc)
        or not all(weights.owner.inputs[0].broadcastable)
    ):
        return None
    return node.op(pt.atleast_1d(weights.owner.inputs[0]), *others)


@define_gradient
class GroupLikelihood(_KernelOp):
    """Each group's log-likelihood. Every input is a vector; the other two outputs serve the gradient."""

    function: Any = staticmethod(_plain)

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [pt.dvector(), pt.dmatrix(), pt.dmatrix()])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        gradients = [grad_not_implemented(self, position, value) for position, value in enumerate(inputs)]
        if any(not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            return gradients
        computed = _Gradient()(cotangents[0], *outputs[1:], *inputs[3:7])
        for position, gradient in zip(_PARAMETERS, computed, strict=True):
            if position < len(inputs):
                gradients[position] = inputs[position].type.filter_variable(gradient)
        gradients[0] = -computed[0] if len(inputs) == 7 else gradients[0]
        return gradients


class SelectedLikelihood(GroupLikelihood):
    function: Any = staticmethod(_selected)


class StagedLikelihood(GroupLikelihood):
    function: Any = staticmethod(_staged)


class MixedLikelihood(GroupLikelihood):
    """With each study's own variables integrated out. Takes also (kappa, nu), and the lattices' depth."""

    function: Any = staticmethod(_mixed)
