"""A between-study term for several coefficients: random slopes, or an effect for each outcome."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes2sre.bayes.model.parts.part import Derived, Draws, Moments, Values, Variable, joined, vectors_by_form
from bayes2sre.bayes.model.parts.variances import Term
from bayes2sre.bayes.model.priors import Prior, parse_call, parse_prior
from bayes2sre.core.groups import Groups
from bayes2sre.core.sample import Sample
from bayes2sre.data.formulas.design import INTERCEPT
from bayes2sre.data.formulas.slopes import correlation_names, sd_names, slope_words
from bayes2sre.errors import DataError
from bayes2sre.results.heterogeneity import SHARES

CORRELATIONS, VARYING, VARYING_COLUMNS = "corr", "varying_term", "x_varying"
_PARTIALS = "corr_partial"
_DEFAULT_CONCENTRATION = 2.0


@dataclass(frozen=True, eq=False)
class SlopesBetween(Term):
    """Coefficients that vary by study, with an sd for each in `priors`, and an LKJ prior on their correlations.

    The correlations are made from partial ones, which under that prior are independent beta variables (Lewandowski,
    Kurowicka and Joe's C-vine). So every variable has a prior of its own, as in the other parts.
    """

    columns: tuple[str, ...]
    concentration: float | None = None
    """The parameter of the LKJ prior, if the user gave it."""

    share = SHARES["sigma_eta"]

    @classmethod
    def of_columns(cls, columns: tuple[str, ...], sample: Sample, given: Mapping[str, Any]) -> Self:
        """Make the term, with default priors that follow each column's units."""
        assert sample.z is not None
        priors = {}
        for name, z in zip(sd_names(columns), np.sort(sample.z), strict=True):
            is_level = np.ptp(z) == 0 or (columns[0] != INTERCEPT and np.isin(z, (0, 1)).all())
            default = Prior("HalfNormal", (sample.scale / (np.abs(z).max() if is_level else z.std(ddof=1)),))
            priors[name] = parse_prior(given[name], name, np.inf) if name in given else default
        return cls(priors, columns, _concentration(given[CORRELATIONS]) if CORRELATIONS in given else None)

    @property
    def sd_names(self) -> list[str]:
        return list(self.priors)

    @cached_property
    def _vectors(self) -> list[tuple[Variable, np.ndarray]]:
        return vectors_by_form(dict(enumerate(self.priors.values())), "sigma_eta", VARYING)

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(len(self.columns), 1)

    def exact_obstacle(self) -> str | None:
        return "random slopes"

    def variables(self, groups: Groups) -> list[Variable]:
        shapes = (self.concentration or _DEFAULT_CONCENTRATION) + (len(self.columns) - 2 - self._pairs[0]) / 2
        partials = [Variable(_PARTIALS, Prior("Beta", (shapes, shapes)), len(shapes), "pair")] if len(shapes) else []
        return [*(variable for variable, _ in self._vectors), *partials]

    def coordinates(self) -> dict[str, np.ndarray]:
        columns = np.array(self.columns, dtype=object)
        pairs = np.array([name[len("corr[") : -1] for name in correlation_names(self.columns)], dtype=object)
        each = {str(variable.dim): columns[positions] for variable, positions in self._vectors}
        return each | {VARYING: columns} | ({"pair": pairs} if len(pairs) else {})

    def inputs(self, sample: Sample) -> dict[str, Any]:
        assert sample.z is not None
        return {VARYING_COLUMNS: sample.z.T, "study_of_row": sample.groups.codes}

    def _correlation_root(self, values: Values, xp: Any) -> Any:
        """The Cholesky factor of the correlations, with shape (..., columns, columns)."""
        size, count = len(self.columns), len(self._pairs[0])
        if not count:
            return np.ones((1, 1))
        places, below = np.zeros((size, size), dtype=int), np.tri(size, k=-1)
        places[self._pairs[::-1]] = np.arange(count)
        partials = below * (2 * values[_PARTIALS] - 1)[..., places]
        logs = xp.log1p(-(partials**2)) / 2
        return (partials + np.eye(size)) * xp.exp(xp.cumsum(logs, axis=-1) - logs)

    def _correlations(self, values: Values, xp: Any) -> Any:
        root = self._correlation_root(values, xp)
        return (root[..., self._pairs[0], :] * root[..., self._pairs[1], :]).sum(axis=-1)

    def root(self, values: Values, xp: Any) -> Any:
        """The Cholesky factor of the covariance."""
        return joined(self._vectors, values, xp)[..., None] * self._correlation_root(values, xp)

    def value(self, values: Values, xp: Any) -> Any:
        root = self.root(values, xp)
        return root.reshape((*root.shape[:-2], len(self.columns) ** 2))

    def derived(self, values: Values, xp: Any) -> Derived:
        sds: Derived = {"sigma_eta": (joined(self._vectors, values, xp), VARYING)} if len(self._vectors) > 1 else {}
        return sds | {CORRELATIONS: (self._correlations(values, xp), "pair")} if len(self.columns) > 1 else sds

    def start(self, moments: Moments, groups: Groups) -> Draws:
        return {v.name: v.prior.quantile(0.5 if v.name == _PARTIALS else 0.3) for v in self.variables(groups)}

    def reported(self, draws: Draws) -> Draws:
        found = [*np.moveaxis(joined(self._vectors, draws, np), -1, 0)]
        found += [*np.moveaxis(self._correlations(draws, np), -1, 0)]
        return dict(zip([*self.priors, *correlation_names(self.columns)], found, strict=True))

    def variances_at(self, draws: Draws, z: np.ndarray) -> np.ndarray:
        """At each draw, the variance between studies of the effect at a row, for which `z` is from `Sample.z_at`."""
        return np.sum((z @ self.root(draws, np)) ** 2, axis=(-2, -1))

    def words(self, sample: Sample) -> str:
        return slope_words(self.columns)

    def priors_in_words(self) -> dict[str, str]:
        lkj = f"LKJ({self.concentration:g})" if self.concentration else f"LKJ({_DEFAULT_CONCENTRATION:g}) (default)"
        return super().priors_in_words() | ({CORRELATIONS: lkj} if len(self.columns) > 1 else {})

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"varying_terms": self.columns, "concentration": self.concentration}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Self | None:
        if not (columns := tuple(saved.get("varying_terms", ()))):
            return None
        priors = {name: Prior.restored(saved["priors"][name]) for name in sd_names(columns)}
        return cls(priors, columns, saved["concentration"])


def _concentration(given: Any) -> float:
    family, numbers, named = parse_call(str(given), CORRELATIONS)
    first, *others = *numbers, *named.values(), None
    if family.upper() != "LKJ" or len(others) != 1 or not isinstance(first, int | float) or not 0.1 <= first <= 1e6:
        raise DataError(f"The prior for {CORRELATIONS} must be LKJ with a number from 0.1 up, such as 'LKJ(2)'.")
    return float(first)
