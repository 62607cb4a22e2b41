"""The average over subsets of moderators, as a Bayesian fit."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd

from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.fit.support import support_notices
from bayes2sre.bayes.model.pointwise import flatten
from bayes2sre.data.formulas.design import Design, Term
from bayes2sre.errors import DataError, emit
from bayes2sre.moderators.inference import GIBBS, ModeratorInference
from bayes2sre.results.plain_values import jsonable
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import counted, listing
from bayes2sre.text.rounding import number, share

_BEST_SHOWN = 3


class ModeratorAverage(BayesFit):
    """A posterior averaged over subsets of moderators. A coefficient counts as 0 in the models that lack it."""

    _inference: ModeratorInference

    def __init__(self, design: Design, inference: ModeratorInference, notices: Iterable[Warning] = ()) -> None:
        super().__init__(design, inference, notices)
        self.method = "Bayesian average over subsets of moderators"
        self._space, self._search, self._complete_sets = inference.space, inference.search, inference.complete_sets
        if inference.independent:
            self._assumptions = "independent rows with one error variance, whatever their standard errors (BMS)"
            self._predicted = "A new estimate"

    @property
    def inclusion(self) -> pd.DataFrame:
        """By term: its `probability` of being in, with its Monte Carlo `error`, and its coefficient's mean and sd.

        A term of several columns has its coefficients in `summary()` alone.
        """
        terms, summary = self._design.term_list[1:], self.summary()
        index = pd.Index([term.name for term in terms], name="term")
        found = pd.DataFrame({"probability": self._search.inclusion, "error": self._search.error}, self._space.names)
        found = found.reindex(index).fillna({"probability": 1.0, "error": 0.0})
        single = summary.reindex([term.columns[0] if len(term.columns) == 1 else None for term in terms])
        columns = {name: single[name].to_numpy() for name in ("estimate", "se")}
        return found[["probability"]].assign(**columns, error=found["error"], always=~index.isin(self._space.names))

    @property
    def models(self) -> pd.DataFrame:
        """The best subsets, up to 500: each one's `probability`, `size` and candidate `terms`."""
        included, names = self._search.signs != 0, np.array(self._space.names)
        table = {
            "probability": self._search.probabilities,
            "size": included.sum(axis=1),
            "terms": [" + ".join(names[subset]) for subset in included],
        }
        return pd.DataFrame(table, pd.RangeIndex(1, len(included) + 1, name="rank"))

    @property
    def conclusion(self) -> str:
        chances = pd.Series(self._search.inclusion, self._space.names).sort_values(ascending=False, kind="stable")
        favoured = [f"{name} ({share(min(chance, 0.999))})" for name, chance in chances[chances > 0.5].items()]
        opening = f"Of {counted(len(chances), 'candidate')},"
        if not favoured:
            nearest = f"{chances.index[0]} ({share(chances.iloc[0])})"
            return f"{opening} none is more likely in than out; the nearest is {nearest}."
        return f"{opening} {counted(len(favoured), 'is', 'are')} more likely in than out: {listing(favoured)}."

    @property
    def priors(self) -> dict[str, str]:
        subsets = {"subsets": self._space.model_prior + ", times the dilution prior" * self._space.dilution}
        if self._inference.independent:
            return {"slopes": "Zellner's, with g = N", "Intercept and log sigma_total": "flat"} | subsets
        defaults = {
            name: p
            for name, p in self._description.mean.priors.items()
            if name in self._space.optional and not p.stated
        }
        priors = {name: words for name, words in super().priors.items() if name not in defaults}
        for name, prior in list(defaults.items())[:1]:
            tau = prior.values[1] * self._design.matrix[:, self._design.names.index(name)].std(ddof=1)
            priors["a candidate's slope"] = f"Normal(0, {number(tau)} / sd(x)), if it is in (default)"
        return priors | subsets

    @property
    def model(self) -> NoReturn:
        raise DataError("An average has no single PyMC model. build_model makes that of any one subset.")

    def sample_prior(self, draws: int = 1000) -> NoReturn:
        raise DataError("An average has no single prior. sample_prior draws from that of any one subset.")

    def study_effects(self, level: float = 0.95) -> pd.DataFrame:
        return self._with_components().study_effects(level)

    def row_effects(self, level: float = 0.95) -> pd.DataFrame:
        return self._with_components().row_effects(level)

    def variance_shares(self, level: float = 0.95) -> pd.DataFrame:
        return self._with_components().variance_shares(level)

    def _with_components(self) -> BayesFit:
        if self._inference.independent:
            raise DataError(f"With {option('errors', 'independent')}, true effects are not told from sampling error.")
        return super()  # type: ignore[return-value]

    def to_dict(self, level: float | None = None) -> dict[str, Any]:
        errors = "independent" if self._inference.independent else "three-component"
        tables = {"errors": errors, "inclusion": self.inclusion, "models": self.models.to_dict("records")}
        return super().to_dict(level) | jsonable(tables | {"conclusion": self.conclusion})

    def _joint_test(self, rows: np.ndarray, terms: list[Term]) -> dict[str, float]:
        """With the `probability` that any of the terms is in."""
        if len(terms) == 1 and terms[0].name in self.inclusion.index:
            chance = self.inclusion.loc[terms[0].name, "probability"]
        else:
            chance = (flatten(self._posterior.draws)["coefficients"] @ rows.T).any(axis=1).mean()
        return super()._joint_test(rows, terms) | {"probability": chance}

    def _checked(self, misfit: bool = True) -> Self:
        self._notices += self._inference.convergence_notices()
        if not self._inference.independent:
            # The candidates' priors are meant to shrink.
            mean = self._description.mean
            priors = {
                name: replace(p, stated=p.stated or name in self._space.optional) for name, p in mean.priors.items()
            }
            problem = self._problem.with_parts(mean=replace(mean, priors=priors))
            self._notices += support_notices(problem, self._design, self._posterior)
            self._notices += self._misfit.notices(self._description) if misfit else []
        emit(self._notices)
        return self

    @property
    def _convergence(self) -> pd.DataFrame:  # type: ignore[override]
        return self._inference.convergence

    def _meaning(self, name: str) -> str:
        return (
            "sd of the residuals" if self._inference.independent and name == "sigma_total" else super()._meaning(name)
        )

    def _table(self) -> pd.DataFrame:
        """Every coefficient, under its term's probability."""
        chances = self.inclusion["probability"]
        by_column = {name: chances[term.name] for term in self._design.term_list[1:] for name in term.columns}
        table = super()._table()
        table.insert(0, "probability", pd.Series(by_column))
        return table.iloc[np.argsort(-table["probability"].fillna({table.index[0]: 2}).to_numpy(), kind="stable")]

    def _heading(self) -> dict[str, list[str]]:
        fixed = self.inclusion.index[self.inclusion["always"]]
        return super()._heading() | {"formula": [], "always": [f"Always in: {listing(fixed)}"] if len(fixed) else []}

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        heading, priors, parameters, *rest = super()._blocks()
        best = [
            f"  {share(row.probability):>5}  {row.terms or '(none)'}" for row in self.models[:_BEST_SHOWN].itertuples()
        ]
        return [heading, [self.conclusion], parameters, ["The best subsets:", *best], priors, *rest]

    def _computation(self) -> list[str]:
        (line,) = super()._computation()
        if self._inference.engine == GIBBS:
            line += f"; the Monte Carlo error of a probability is at most {self._search.error.max():.3f}"
        return [line]
