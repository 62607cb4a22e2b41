"""The three-component model, with or without selection, as an observed PyMC distribution."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, register_funcify_and_cache_key
from pytensor.tensor.random.op import RandomVariable

from bayes2sre.bayes.compat import quiet_import
from bayes2sre.bayes.ops import GroupLikelihood, SelectedLikelihood
from bayes2sre.core.covariance import Covariance
from bayes2sre.core.groups import Groups
from bayes2sre.core.kernels import MECHANISMS
from bayes2sre.core.selection import Point, check_integrable, draw_selected
from bayes2sre.core.steps import StepSelection, cut_points, side_of
from bayes2sre.errors import DataError

pm = quiet_import("pymc")


class _GroupedRV(RandomVariable):
    dtype = "float64"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        *parameters, size = arguments
        batch = np.broadcast_shapes(*(value.shape[:-1] for value in parameters)) if size is None else tuple(size)
        parameters = [np.broadcast_to(value, (*batch, value.shape[-1])) for value in parameters]
        draws = [cls._draw(rng, *(value[index] for value in parameters)) for index in np.ndindex(*batch)]
        return np.reshape(draws, (*batch, -1))

    @staticmethod
    def _draw(
        rng: np.random.Generator, mean: Any, se: Any, bounds: Any, sigma_eta: Any, sigma_mu: Any, rho: Any, *steps: Any
    ) -> np.ndarray:
        groups = Groups(np.diff(bounds))
        if not steps:
            return mean + Covariance(groups, se, sigma_eta**2, sigma_mu**2, rho).draw(rng)
        omega, cuts, (side, mechanism, _) = steps
        point = Point(mean, sigma_eta[0], sigma_mu, rho, omega)
        return draw_selected(rng, groups, se, point, cuts, int(side), int(mechanism))


class _PlainRV(_GroupedRV):
    name = "three_component"
    signature = "(n),(n),(b),(e),(m),(r)->(n)"
    _print_name = ("ThreeComponent", "\\operatorname{ThreeComponent}")


class _SelectedRV(_GroupedRV):
    name = "selected_three_component"
    signature = "(n),(n),(b),(e),(m),(r),(k),(c),(o)->(n)"
    _print_name = ("SelectedThreeComponent", "\\operatorname{SelectedThreeComponent}")


@register_funcify_and_cache_key(_GroupedRV)
def _draw_in_python(op: Any, node: Any = None, **kwargs: Any) -> tuple[Any, None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")  # The generator is vectorised already.
        return generate_fallback_impl(op, node, **kwargs), None


class Plain(pm.Continuous):  # type: ignore[name-defined]
    """Takes vectors: mean, se, group bounds, sigma_eta, sigma_mu, rho. `logp` has one value a group."""

    rv_op = _PlainRV()

    @classmethod
    def dist(cls, *parameters: Any, **kwargs: Any) -> Any:
        return super().dist(list(parameters), **kwargs)

    def support_point(rv: Any, size: Any, mean: Any, *_: Any) -> Any:
        return mean

    def logp(value: Any, *parameters: Any) -> Any:
        return _checked(GroupLikelihood()(value.astype("float64"), *parameters)[0], *parameters[3:6])


class Selected(Plain):
    """Takes also omega, the cut points, and (side, mechanism, effort)."""

    rv_op = _SelectedRV()

    def logp(value: Any, *parameters: Any) -> Any:
        return _checked(SelectedLikelihood()(value.astype("float64"), *parameters)[0], *parameters[3:7])


def _checked(log_density: Any, sigma_eta: Any, sigma_mu: Any, rho: Any, *omega: Any) -> Any:
    conditions = (sigma_eta >= 0, sigma_mu >= 0, rho >= 0, rho < 1, *(weights > 0 for weights in omega))
    return pm.distributions.dist_math.check_parameters(
        log_density, *conditions, msg="sds >= 0, 0 <= rho < 1, omega > 0"
    )


def as_vector(values: Any) -> Any:
    return pt.atleast_1d(pt.as_tensor(values).astype("float64"))


def ThreeComponent(
    name: str,
    *,
    mu: Any,
    se: Any,
    group: Any,
    sigma_eta: Any,
    sigma_mu: Any,
    rho: Any = 0.5,
    selection: StepSelection | None = None,
    omega: Any = None,
    **kwargs: Any,
) -> Any:
    """The collapsed likelihood, for a PyMC model of your own; `kwargs` such as `observed` go to PyMC.

    Each study's rows must be together. `mu` is a scalar or one value a row; `sigma_mu` and `rho` are scalars or
    one value a study. With `selection`, `omega` has one weight an interval.
    """
    codes = pd.factorize(np.asarray(group))[0]
    if (codes < 0).any() or (np.diff(codes) < 0).any():
        raise DataError("ThreeComponent needs a study for every row, and each study's rows together. Sort by study.")
    if not hasattr(se, "owner") and not (np.asarray(se, dtype=float) > 0).all():
        raise DataError("ThreeComponent needs standard errors that are all positive.")
    if as_vector(sigma_eta).type.shape != (1,):
        raise DataError("ThreeComponent takes one sigma_eta for all studies.")
    groups, se = Groups(np.bincount(codes)), as_vector(se)
    mean = pt.broadcast_to(as_vector(mu), se.shape).copy()
    parameters = [mean, se, pt.as_tensor(groups.bounds), *map(as_vector, (sigma_eta, sigma_mu, rho))]
    if selection is None:
        return Plain(name, *parameters, **kwargs)
    check_integrable(selection, groups)
    if omega is None and selection.weights is None:
        raise DataError("A selection model needs omega, or fixed weights.")
    options = [side_of(selection), MECHANISMS[selection.mechanism], 1.0]
    steps = (selection.weights if omega is None else omega, cut_points(selection), options)
    return Selected(name, *parameters, *map(as_vector, steps), **kwargs)
