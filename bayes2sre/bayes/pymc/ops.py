"""The compiled likelihoods as PyTensor operations, with their gradients.

There is one operation for each kernel that has a gradient. `core.kernels.choice` decides which a model uses.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op, node_rewriter
from pytensor.graph.rewriting.basic import in2out
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor.basic import Alloc
from pytensor.tensor.rewriting.basic import register_specialize

from bayes2sre.bayes.pymc.compat import define_gradient
from bayes2sre.bayes.pymc.plain import PlainCurvature, plain_gradient, plain_log_density
from bayes2sre.core.kernels import VALUE
from bayes2sre.core.kernels.broadcasting import in_full, pull_back
from bayes2sre.core.kernels.headline import FIRST_CUTS, headline_likelihood
from bayes2sre.core.kernels.jit import KERNELS_KEY, source_key
from bayes2sre.core.kernels.mixed import mixed_likelihood
from bayes2sre.core.kernels.p_hacking import p_hacking_likelihood
from bayes2sre.core.kernels.plain import plain_likelihood
from bayes2sre.core.kernels.selected import selection_likelihood
from bayes2sre.core.kernels.slopes import slopes_likelihood

_SOURCE_KEY = KERNELS_KEY + source_key(Path(__file__).parent)
_PARAMETERS = (1, 4, 5, 6, 7)
"""The inputs that have a gradient: mean, sigma_eta, sigma_mu, rho, and omega or (kappa, nu)."""


def _plain(y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any) -> Any:
    """Run the PLAIN kernel. Like the next four, it returns each group's log-likelihood, `by_row` and `by_group`."""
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
    between, within, correlation = in_full(bounds, sigma_eta, sigma_mu, rho)
    side, mechanism, effort = options
    by_row, by_group = selection_likelihood(
        y, mean, se, bounds, between, within, correlation, omega, cuts, int(side), int(mechanism), effort
    )
    return by_group[:, VALUE].copy(), by_row, by_group


def _headline(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any,
    omega: Any, cuts: Any, options: Any,
) -> Any:  # fmt: skip
    n_stages = 2 if options[FIRST_CUTS] > 0 else 1
    if not len(y) == len(mean) == len(se) == bounds[-1] or len(omega) != len(cuts) + n_stages:
        raise ValueError("the rows must have one length, and omega one value for each interval")
    terms = in_full(bounds, sigma_eta, sigma_mu, rho)
    by_row, by_group = headline_likelihood(
        y, mean, se, bounds, *terms, omega.copy(), cuts.copy(), options.copy(), np.bool_(True)
    )
    return by_group[:, VALUE].copy(), by_row, by_group


def _p_hacking(
    y: Any, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any,
    omega: Any, cuts: Any, options: Any,
) -> Any:  # fmt: skip
    if not len(y) == len(mean) == len(se) == len(bounds) - 1 or len(omega) != len(cuts) + 1:
        raise ValueError("each study must have one row, and omega one value for each interval")
    between, within, _ = in_full(bounds, sigma_eta, sigma_mu, rho)
    by_row, by_group = p_hacking_likelihood(y, mean, se, between, within, omega, cuts, int(options[0]))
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
    """Return coefficients @ columns."""
    total = np.zeros(columns.shape[1])
    for k in range(len(columns)):
        for j in range(len(total)):
            total[j] += coefficients[k] * columns[k, j]
    return total


def _project(values: Any, columns: Any) -> Any:
    """Return columns @ values, which is the gradient of `_combine`."""
    products = np.empty(len(columns))
    for k in range(len(columns)):
        total = 0.0
        for j in range(len(values)):
            total += values[j] * columns[k, j]
        products[k] = total
    return products


class _KernelOp(Op):
    """An operation that runs one function: as it is under PyTensor's Python backend, and compiled under numba."""

    __props__ = ()
    function: Any

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        values = self.function(*(np.array(value, order="C") for value in inputs))
        for output, value in zip(outputs, values if len(outputs) > 1 else [values], strict=True):
            output[0] = value


@register_funcify_and_cache_key(_KernelOp)
def _jit(op: _KernelOp, node: Any = None, **_: Any) -> tuple[Any, str]:
    """Give PyTensor's numba backend an operation's compiled function, and the key under which to cache it."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "fastmath": {"reassoc", "contract"}}
    return numba.njit(op.function, **options), f"{type(op).__name__}{_SOURCE_KEY}"


class _Projection(_KernelOp):
    """The product columns @ values."""

    function: Any = staticmethod(_project)

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [pt.dvector()])


@define_gradient
class LinearMean(_Projection):
    """The product coefficients @ columns.

    It compiles seconds faster than BLAS calls, whose threads also contend with chains.
    """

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
    """The gradient of a weighted sum of the groups' log-likelihoods, from the derivatives that the kernel returned."""

    function: Any = staticmethod(_gradient)

    def make_node(self, *inputs: Any) -> Any:
        """Take the weights, `by_row`, `by_group` and the bounds, and then sigma_eta, sigma_mu and rho."""
        return Apply(self, list(inputs), [pt.dvector(), *(value.type() for value in inputs[4:7]), pt.dvector()])


def _plain_gradient(
    weights: Any, by_row: Any, by_group: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any,
    y: Any, mean: Any, se: Any,
) -> Any:  # fmt: skip
    return pull_back(weights, by_row, by_group, bounds, len(sigma_eta), len(sigma_mu), len(rho))


@define_gradient
class _PlainGradient(_Gradient):
    """The gradient without selection. It also takes y, mean and se, so that it can be written in plain PyTensor."""

    function: Any = staticmethod(_plain_gradient)

    @staticmethod
    def in_pytensor(inputs: Any) -> list[Any]:
        return plain_gradient(inputs[0], *inputs[7:], *inputs[3:7])

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[position not in (1, 2, 3)] * len(node.outputs) for position in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        pairs = zip(outputs[:4], cotangents, strict=False)
        directions = [pt.zeros_like(x) if isinstance(along.type, DisconnectedType) else along for x, along in pairs]
        first, *others = PlainCurvature()(inputs[3], inputs[0], *inputs[4:], *directions)
        return [first, *(DisconnectedType()() for _ in range(3)), *others]


@register_specialize
@node_rewriter([_Gradient])
def _keep_common_weight(fgraph: Any, node: Any) -> list[Any] | None:
    """Rewrite a vector of equal weights on the groups as one weight.

    A summed likelihood weights every group alike, and filling a vector with that weight is slow to compile.
    """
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
    """Each group's log-likelihood without selection, and the base of the other likelihoods.

    The inputs are the vectors y, mean, se, bounds, sigma_eta, sigma_mu and rho. The second and third outputs, `by_row`
    and `by_group`, serve the gradient.
    """

    function: Any = staticmethod(_plain)

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [pt.dvector(), pt.dmatrix(), pt.dmatrix()])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        gradients = [grad_not_implemented(self, position, value) for position, value in enumerate(inputs)]
        if any(not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            return gradients
        is_plain, derivatives = len(inputs) == 7, (cotangents[0], *outputs[1:], *inputs[3:7])
        computed = _PlainGradient()(*derivatives, *inputs[:3]) if is_plain else _Gradient()(*derivatives)
        for position, gradient in zip(_PARAMETERS, computed, strict=True):
            if position < len(inputs):
                gradients[position] = inputs[position].type.filter_variable(gradient)
        if is_plain:  # The plain likelihood depends on y and the mean only through their difference.
            gradients[0] = -computed[0]
        return gradients


@node_rewriter([GroupLikelihood, _PlainGradient, PlainCurvature])
def _in_plain_pytensor(fgraph: Any, node: Any) -> dict[Any, Any] | None:
    """Replace the kernel without selection, or its derivatives, by the same in plain PyTensor."""
    if type(node.op) is GroupLikelihood:
        return {node.outputs[0]: plain_log_density(*node.inputs)}
    if isinstance(node.op, GroupLikelihood):
        return None
    pairs = zip(node.outputs, node.op.in_pytensor(node.inputs), strict=False)
    return {old: old.type.filter_variable(new) for old, new in pairs}


# Only PyTensor's JAX mode asks for this tag. The rewrite comes first, so that its result is simplified in turn.
optdb.register("bayes2sre_plain_likelihood", in2out(_in_plain_pytensor), "jax", position=0.05, overwrite_existing=True)


class SelectedLikelihood(GroupLikelihood):
    """Each group's log-likelihood under `search`, `censor` or `study`. It also takes omega, cuts and options."""

    function: Any = staticmethod(_selected)


class HeadlineLikelihood(GroupLikelihood):
    """Each group's log-likelihood under selection by a headline. It also takes omega, the cuts and the options."""

    function: Any = staticmethod(_headline)


class PHackingLikelihood(GroupLikelihood):
    """Each study's log-likelihood under p-hacking. It also takes omega, the cuts and the options."""

    function: Any = staticmethod(_p_hacking)


class MixedLikelihood(GroupLikelihood):
    """Each group's log-likelihood with its latent variables integrated out. It also takes (kappa, nu) and the depth."""

    function: Any = staticmethod(_mixed)


def _slopes(residuals: Any, root: Any, sigma_mu: Any, rho: Any, z: Any, se: Any, bounds: Any) -> Any:
    return slopes_likelihood(residuals, root, sigma_mu, rho, z, se, bounds)


@define_gradient
class SlopesLikelihood(_KernelOp):
    """The whole log-likelihood with random slopes. Its other outputs are its derivatives, as the kernel gives them."""

    function: Any = staticmethod(_slopes)

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [pt.tensor(shape=(1,)), *(value.type() for value in inputs[:4])])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        fixed = [grad_not_implemented(self, position, inputs[position]) for position in range(4, len(inputs))]
        return [*(cotangents[0] * derivative for derivative in outputs[1:]), *fixed]
