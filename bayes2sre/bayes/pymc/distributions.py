"""The three-component model, with or without selection, as an observed PyMC distribution."""

from __future__ import annotations

from collections.abc import Sized
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.utils import MissingInputError
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor.random.op import RandomVariable

from bayes2sre.bayes.pymc.compat import graph_settings, quiet_import
from bayes2sre.bayes.pymc.ops import GroupLikelihood, HeadlineLikelihood, PHackingLikelihood, SelectedLikelihood
from bayes2sre.bayes.pymc.plain import run_in_python
from bayes2sre.core.groups import Groups
from bayes2sre.core.kernels.choice import Kernel, choose_kernel
from bayes2sre.core.kernels.generators import draw_selected
from bayes2sre.core.likelihood import check_integrable
from bayes2sre.core.sample import Point
from bayes2sre.core.steps import as_selection, kernel_steps, known_weights
from bayes2sre.errors import DataError, DataWarning, emit, no_effect
from bayes2sre.text.docstrings import documented

pm = quiet_import("pymc")


class GroupedRV(RandomVariable):
    """A random variable that draws all the estimates of a data set, given the parameters of `Plain` or `Selected`."""

    dtype = "float64"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        *parameters, size = arguments
        batch = np.broadcast_shapes(*(value.shape[:-1] for value in parameters)) if size is None else tuple(size)
        parameters = [np.broadcast_to(value, (*batch, value.shape[-1])) for value in parameters]
        draws = [cls._draw(rng, *(value[index] for value in parameters)) for index in np.ndindex(*batch)]
        return np.reshape(draws, (*batch, -1))

    @staticmethod
    def _draw(rng: np.random.Generator, order: Any, mean: Any, se: Any, bounds: Any, *terms: Any) -> np.ndarray:
        if not len(mean) == len(se) == bounds[-1]:
            raise DataError(
                "The model's studies and rows are fixed, so pm.set_data cannot change their number. To predict for new "
                "rows, add a ThreeComponent for them to the model, and name it in pm.sample_posterior_predictive's "
                "var_names. A fit from fit_bayes has predict."
            )
        groups, point = Groups(np.diff(bounds)), Point(mean, *terms[:4])
        if point.omega is None:
            y = mean + point.covariance(groups, se).draw(rng)
        else:
            y = draw_selected(rng, groups, se, point, *terms[4:])
        return y[np.argsort(order)] if len(order) else y


class _PlainRV(GroupedRV):
    name = "three_component"
    signature = "(p),(n),(n),(b),(e),(m),(r)->(n)"
    _print_name = ("ThreeComponent", "\\operatorname{ThreeComponent}")


class _SelectedRV(GroupedRV):
    name = "selected_three_component"
    signature = "(p),(n),(n),(b),(e),(m),(r),(k),(c),(o)->(n)"
    _print_name = ("SelectedThreeComponent", "\\operatorname{SelectedThreeComponent}")


class _HeadlineRV(GroupedRV):
    name = "headline_three_component"
    signature, _print_name = _SelectedRV.signature, _SelectedRV._print_name


class _PHackedRV(GroupedRV):
    name = "p_hacked"
    signature, _print_name = _SelectedRV.signature, _SelectedRV._print_name


register_funcify_and_cache_key(GroupedRV)(run_in_python)  # The generator is vectorised already.


class Plain(pm.Continuous):  # type: ignore[name-defined]
    """The distribution of the estimates without selection, whose `logp` has one value per group.

    It takes the vectors order, mean, se, group bounds, sigma_eta, sigma_mu and rho. The parameters are sorted by group.
    `order` sorts the value likewise, and is empty if it needs no sorting.
    """

    rv_op = _PlainRV()

    @classmethod
    def dist(cls, *parameters: Any, **kwargs: Any) -> Any:
        return super().dist(list(parameters), **kwargs)

    def support_point(rv: Any, size: Any, order: Any, mean: Any, *_: Any) -> Any:
        return mean if order.type.shape == (0,) else mean[pt.argsort(order)]

    def logp(value: Any, *parameters: Any) -> Any:
        return _log_density(GroupLikelihood(), value, *parameters)


class Selected(Plain):
    """The distribution under `search`, `censor` or `study`. It also takes omega, and the results of `kernel_steps`."""

    rv_op = _SelectedRV()

    def logp(value: Any, *parameters: Any) -> Any:
        return _log_density(SelectedLikelihood(), value, *parameters)


class Headline(Plain):
    """The distribution under selection by a headline. It takes the same parameters as `Selected`."""

    rv_op = _HeadlineRV()

    def logp(value: Any, *parameters: Any) -> Any:
        return _log_density(HeadlineLikelihood(), value, *parameters)


class PHacked(Plain):
    """The distribution under p-hacking. It takes the same parameters as `Selected`."""

    rv_op = _PHackedRV()

    def logp(value: Any, *parameters: Any) -> Any:
        omega = parameters[-3]
        return pm.distributions.dist_math.check_parameters(
            _log_density(PHackingLikelihood(), value, *parameters),
            pt.eq(omega[0], 1),
            omega[1:] <= omega[:-1],
            msg="omega starts at 1 and falls",
        )


DISTRIBUTIONS: dict[Kernel, Any] = {
    Kernel.PLAIN: Plain,
    Kernel.SELECTED: Selected,
    Kernel.HEADLINE: Headline,
    Kernel.P_HACKING: PHacked,
}
"""The distribution whose `logp` runs each kernel."""


def _log_density(likelihood: Any, value: Any, order: Any, *parameters: Any) -> Any:
    """Apply a likelihood operation to the value, sorted by group, with PyMC's check of the parameters' ranges."""
    if value.ndim != 1 or order.ndim != 1:
        raise DataError("ThreeComponent gives the log-density of one data set: a vector, with one value per row.")
    if order.type.shape != (0,):
        value = pt.specify_shape(value, order.shape)[order]
    _, se, _, sigma_eta, sigma_mu, rho, *steps = parameters
    conditions = (se > 0, sigma_eta >= 0, sigma_mu >= 0, rho >= 0, rho < 1, *(omega > 0 for omega in steps[:1]))
    return pm.distributions.dist_math.check_parameters(
        likelihood(value.astype("float64"), *parameters)[0],
        *conditions,
        msg="se > 0, sds >= 0, 0 <= rho < 1, omega > 0",
    )


def label_studies(name: str, labels: np.ndarray) -> None:
    """Have `pm.compute_log_likelihood` label the values of this variable of the model in context.

    They are fewer than its rows, so they get ArviZ's default dimension, and with it any coordinates of that name.
    """
    if (dim := f"{name}_dim_0") not in (model := pm.modelcontext(None)).coords:
        model.add_coord(dim, labels)


def as_vector(values: Any) -> Any:
    """Convert to a tensor of doubles with at least one dimension."""
    return pt.atleast_1d(pt.as_tensor(values).astype("float64"))


def _current_value(tensor: Any) -> np.ndarray | None:
    """Evaluate a tensor, or return None if it has symbolic inputs."""
    with graph_settings(), suppress(MissingInputError):
        return tensor.eval(mode="FAST_COMPILE")
    return None


def checked_vector(name: str, values: Any, lengths: dict[str, int], or_one: bool = True) -> Any:
    """Convert a user's argument to a vector, and refuse it if its length is wrong.

    `lengths` gives the number of each thing that there may be one value for. `or_one` also allows a single value.
    """
    try:
        vector = as_vector(values if isinstance(values, Variable) else np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        vector = as_vector(values)  # a list of tensors
    length = vector.type.shape[0] or _current_value(vector.shape[0])
    allowed = {"one value": 1} if or_one else {}
    allowed |= {f"one for each {thing} ({count})": count for thing, count in lengths.items()}
    if vector.ndim > 1 or (length is not None and length not in list(allowed.values())):
        found = f"{vector.ndim} dimensions" if vector.ndim > 1 else f"length {length}"
        raise DataError(f"{name} has {found}. It takes {', or '.join(allowed)}.")
    return pt.specify_shape(vector, 1) if length == 1 else vector


class ThreeComponent(pm.Continuous):  # type: ignore[name-defined]
    """The three-component likelihood with the random effects integrated out, for your own PyMC model.

    Its `logp` has one value per study. Rows may be in any order, and values by study follow the studies' first
    appearance in `group`, as `pandas.factorize` numbers them.

    Parameters
    ----------
    name : str
        The name of the variable.
    **kwargs
        The parameters of `dist`, and PyMC's own keywords such as `observed`.
    """

    def __new__(cls, name: str, **kwargs: Any) -> Any:
        if kwargs.get("observed") is not None and isinstance(kwargs.get("group"), Sized):
            checked_vector("observed", kwargs["observed"], {"row": len(kwargs["group"])}, or_one=False)
        variable = super().__new__(cls, name, **kwargs)
        if kwargs.get("dims"):  # Otherwise its rows would be given the studies' labels too.
            label_studies(variable.name, pd.unique(np.asarray(kwargs["group"])))
        return variable

    @classmethod
    @documented
    def dist(
        cls,
        *,
        mu: Any,
        se: Any,
        group: Any,
        sigma_eta: Any,
        sigma_mu: Any,
        rho: Any = 0.5,
        selection: Any = None,
        omega: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Make the distribution without adding a variable to a model.

        Parameters
        ----------
        mu : tensor
            The mean: one value, or one for each row.
        se : array
            Each row's standard error.
        group : array
            Each row's study.
        sigma_eta : tensor
            The between-study sd: one value, or one for each study.
        sigma_mu : tensor
            The within-study sd: one value, or one for each study, or one for each row.
        rho : tensor
            The correlation of the sampling errors within a study: one value, or one for each study.
        omega : tensor
            Under `selection`, a weight for each interval of p-values. With two stages, the first's and then the
            second's.
        **kwargs
            PyMC's own keywords, such as `shape`.

        Returns
        -------
        TensorVariable
            The random vector of all the estimates.
        """
        if isinstance(group, Variable) or np.ndim(group) != 1 or pd.isna(np.asarray(group, dtype=object)).any():
            raise DataError("group takes a list or array of labels, with a study for every row.")
        codes = pd.factorize(np.asarray(group))[0]
        groups, order = Groups(np.bincount(codes)), np.argsort(codes, kind="stable")
        rows, studies = {"row": len(codes)}, {"study": len(groups)}
        se = checked_vector("se", se, rows, or_one=False)
        if se.owner is None and (errors := _current_value(se)) is not None and not (errors > 0).all():
            raise DataError("The standard errors in se must all be positive.")
        mean = pt.broadcast_to(checked_vector("mu", mu, rows), se.shape).copy()
        sigma_eta, rho = checked_vector("sigma_eta", sigma_eta, studies), checked_vector("rho", rho, studies)
        sigma_mu = checked_vector("sigma_mu", sigma_mu, studies | rows)
        if (np.diff(codes) >= 0).all():
            order = order[:0]
        else:  # Whether sigma_mu is by row may be known only when the model runs.
            places, by_row = pt.arange(sigma_mu.shape[0]), pt.eq(sigma_mu.shape[0], len(order))
            sigma_mu = sigma_mu[pt.switch(by_row, pt.as_tensor(order)[places % len(order)], places)]
            mean, se = mean[order], se[order]
        parameters = [order, mean, se, groups.bounds, sigma_eta, sigma_mu, rho]
        if (selection := as_selection(selection)) is None:
            if omega is not None:
                emit([DataWarning(no_effect("omega", "there is no selection"))])
            return Plain.dist(*parameters, **kwargs)
        check_integrable(selection, groups)
        fixed = list(known_weights(selection).values())
        if omega is None and np.isnan(fixed).any():
            raise DataError(
                "A selection model needs its weights. Pass omega, or fix them with StepSelection(weights=...)."
            )
        omega = checked_vector("omega", fixed if omega is None else omega, {"interval": len(fixed)}, or_one=False)
        return DISTRIBUTIONS[choose_kernel(selection)].dist(
            *parameters, omega, *map(as_vector, kernel_steps(selection, 1.0)), **kwargs
        )
