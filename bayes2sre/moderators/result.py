"""The average over subsets of moderators, as a Bayesian fit."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes2sre.bayes.fit.internals import BayesInternals
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bayes.model.pointwise import flatten
from bayes2sre.data.formulas.design import Design
from bayes2sre.errors import emit
from bayes2sre.moderators.inference import ModeratorInference
from bayes2sre.results.printable import jsonable
from bayes2sre.text.phrases import counted, listing
from bayes2sre.text.rounding import number, share

_BEST_SHOWN = 3


class ModeratorAverage(BayesFit):
    """A posterior averaged over subsets of moderators. A coefficient counts as 0 in the models that lack it."""

    _inference: ModeratorInference
    _internals: BayesInternals[ModeratorInference]

    def __init__(self, design: Design, inference: ModeratorInference, notices: Iterable[Warning] = ()) -> None:
        super().__init__(design, inference, notices)
        self.method = "Bayesian average over subsets of moderators"
        self._space = inference.space
        self._search = inference.search
        self._complete_sets = inference.complete_sets
        if inference.independent:
            self._internals.assumptions = (
                "independent rows with one error variance, whatever their standard errors (BMS)"
            )
            self._predicted = "A new estimate"

    @property
    def inclusion(self) -> pd.DataFrame:
        """Each term's inclusion `probability`, with its Monte Carlo `error`, and its coefficient's mean and sd.

        A term of several columns has its coefficients in `summary()` alone.
        """
        terms = self._design.term_list[1:]
        summary = self.summary()
        index = pd.Index([term.name for term in terms], name="term")
        found = pd.DataFrame({"probability": self._search.inclusion, "error": self._search.error}, self._space.names)
        found = found.reindex(index).fillna({"probability": 1.0, "error": 0.0})
        single = summary.reindex([term.columns[0] if len(term.columns) == 1 else None for term in terms])
        columns = {name: single[name].to_numpy() for name in ("estimate", "se")}
        return found[["probability"]].assign(**columns, error=found["error"], always=~index.isin(self._space.names))

    @property
    def models(self) -> pd.DataFrame:
        """The most probable subsets, up to 500, each with its `probability`, `size` and candidate `terms`."""
        included = self._search.signs != 0
        names = np.array(self._space.names)
        table = {
            "probability": self._search.probabilities,
            "size": included.sum(axis=1),
            "terms": [" + ".join(names[subset]) for subset in included],
        }
        return pd.DataFrame(table, pd.RangeIndex(1, len(included) + 1, name="rank"))

    @property
    def conclusion(self) -> str:
        """A sentence that names the candidates with a posterior inclusion probability above 50%."""
        inclusion = pd.Series(self._search.inclusion, self._space.names).sort_values(ascending=False, kind="stable")
        favoured = [f"{name} ({share(min(value, 0.999))})" for name, value in inclusion[inclusion > 0.5].items()]
        opening = f"Of {counted(len(inclusion), 'candidate')},"
        criterion = "a posterior inclusion probability above 50%"
        if not favoured:
            highest = f"{inclusion.index[0]} ({share(inclusion.iloc[0])})"
            return f"{opening} none has {criterion}; the highest is that of {highest}."
        return f"{opening} {counted(len(favoured), 'has', 'have')} {criterion}: {listing(favoured)}."

    @property
    def priors(self) -> dict[str, str]:
        """The priors in words, including those of the candidates' slopes and of the subsets."""
        subsets = {"subsets": self._space.model_prior}
        if self._space.dilution:
            subsets["subsets"] += ", times the dilution prior"
        if self._inference.independent:
            return {"slopes": "Zellner's, with g = N", "Intercept and log sigma_total": "flat"} | subsets
        defaults = {
            name: p
            for name, p in self._description.mean.priors.items()
            if name in self._space.optional and not p.stated
        }
        priors = {name: words for name, words in super().priors.items() if name not in defaults}
        if defaults:  # They all share one tau, so any of them gives it.
            name, prior = next(iter(defaults.items()))
            tau = prior.values[1] * self._design.matrix[:, self._design.names.index(name)].std(ddof=1)
            priors["a candidate's slope"] = f"Normal(0, {number(tau)} / sd(x)), if it is in (default)"
        return priors | subsets

    def to_dict(self, level: float | None = None) -> dict[str, Any]:
        errors = "independent" if self._inference.independent else "three-component"
        tables = {"errors": errors, "inclusion": self.inclusion, "models": self.models.to_dict("records")}
        return super().to_dict(level) | jsonable(tables | {"conclusion": self.conclusion})

    def _joint_test(self, rows: np.ndarray, values: np.ndarray, names: list[str]) -> dict[str, float]:
        """Run the joint test, and add the posterior `probability` that any of the terms is included."""
        if len(names) == 1 and names[0] in self.inclusion.index:
            probability = self.inclusion.loc[names[0], "probability"]
        else:
            probability = (flatten(self._posterior.draws)["coefficients"] @ rows.T).any(axis=1).mean()
        return super()._joint_test(rows, values, names) | {"probability": probability}

    def _checked(self, misfit: bool = True) -> Self:
        """Add and emit the warnings about convergence, the priors and, if asked, misfit."""
        self._internals.own_notices += self._inference.convergence_notices()
        if not self._inference.independent:
            # The candidates' priors are meant to shrink, so they count as stated and draw no warning for it.
            mean = self._description.mean
            priors = {
                name: replace(p, stated=p.stated or name in self._space.optional) for name, p in mean.priors.items()
            }
            self._check_model(self._problem.with_parts(mean=replace(mean, priors=priors)), misfit)
        emit(self._internals.own_notices)
        return self

    @property
    def diagnostics(self) -> pd.DataFrame:
        """R-hat and effective sample sizes of the parameters that are in every model."""
        return self._inference.convergence.copy()

    def _meaning(self, name: str) -> str:
        if self._inference.independent and name == "sigma_total":
            return "sd of the residuals"
        return super()._meaning(name)

    def _table(self) -> pd.DataFrame:
        """The summary with each coefficient's inclusion probability, sorted from the highest down."""
        inclusion = self.inclusion["probability"]
        by_column = {name: inclusion[term.name] for term in self._design.term_list[1:] for name in term.columns}
        table = super()._table()
        table.insert(0, "probability", pd.Series(by_column))
        # The intercept stays first, and the parameters without a probability stay last.
        rank = table["probability"].fillna({table.index[0]: 2}).to_numpy()
        return table.iloc[np.argsort(-rank, kind="stable")]

    def _heading(self) -> dict[str, list[str]]:
        fixed = self.inclusion.index[self.inclusion["always"]]
        always = [f"In every model: {listing(fixed)}"] if len(fixed) else []
        return super()._heading() | {"formula": [], "always": always}

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        heading, priors, parameters, *rest = super()._blocks()
        best = [
            f"  {share(row.probability):>5}  {row.terms or '(none)'}" for row in self.models[:_BEST_SHOWN].itertuples()
        ]
        return [heading, [self.conclusion], parameters, ["The most probable subsets:", *best], priors, *rest]
