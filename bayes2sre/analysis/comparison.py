"""Fits side by side: estimates, LOO with stacking, and Bayes factors."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.analysis.draws import SampledModel, has_posterior
from bayes2sre.analysis.loo import loo_by_study, loo_obstacle, loo_of_draws
from bayes2sre.bayes.engines.summaries import summarise_mixture
from bayes2sre.bayes.fit.result import CENTRE, BayesFit
from bayes2sre.bayes.pymc.compat import as_ranking, quiet_import
from bayes2sre.core.log_link import Smearing
from bayes2sre.data.metadata import describe_data, with_original_scale
from bayes2sre.errors import DataError, InferenceWarning, caught_notices, check_fraction, emit, unused_options
from bayes2sre.results.fit import Fit, summary_table
from bayes2sre.results.link import means_of, with_medians
from bayes2sre.results.printable import Printable, with_version
from bayes2sre.results.questions import PREDICTION_COLUMNS
from bayes2sre.results.samples import sample_of
from bayes2sre.text.advice import either
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import quoted
from bayes2sre.text.rounding import rounder_of, with_interval

_LOO_COLUMNS = ["elpd", "se", "p", "elpd_diff", "dse", "weight", "refits"]


@dataclass(repr=False)
class Comparison(Printable):
    """Several fits side by side, with the Bayesian ones ranked. Made by `compare`.

    Attributes
    ----------
    fits : dict
        The fits, by name. Draws of your own are wrapped in an object that has `summary` and `pooled`.
    loo : pandas.DataFrame or None
        ArviZ's ranking by leave-one-study-out cross-validation, with the stacking weights.
    bayes_factors : pandas.DataFrame or None
        The Bayes factors among the fits whose priors were all stated.
    notes : list of str
        Why a fit is not ranked, or why its rank is in doubt.
    """

    fits: dict[str, Any]
    loo: pd.DataFrame | None = None
    bayes_factors: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)
    _pointwise: dict[str, np.ndarray] = field(default_factory=dict)
    """Each ranked fit's held-out log densities, with the studies in one order."""

    @documented
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Summarise the parameters of every fit.

        Returns
        -------
        pandas.DataFrame
            The fits' summaries, indexed by fit and parameter.
        """
        return pd.concat({name: fit.summary(level) for name, fit in self.fits.items()}, names=["fit"])

    @property
    def estimates(self) -> pd.DataFrame:
        """The point estimates, with a column for each fit."""
        return pd.concat({name: fit.summary()["estimate"] for name, fit in self.fits.items()}, axis=1, sort=False)

    @documented
    def pooled(self, level: float = 0.95) -> pd.DataFrame:
        """Give each fit's pooled mean.

        Returns
        -------
        pandas.DataFrame
            A row for each fit, with its prediction interval.
        """
        return pd.DataFrame([fit.pooled(level) for fit in self.fits.values()], pd.Index(list(self.fits), name="fit"))

    @documented
    def predict(self, newdata: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Predict by stacking: mix the ranked fits' posteriors by their stacking weights.

        Returns
        -------
        pandas.DataFrame
            The same columns as `Fit.predict`.
        """
        check_fraction("level", level)
        if self.loo is None or not self._can_stack:
            needs = "Stacking needs at least two Bayesian fits that LOO can rank, and no draws of your own among them."
            raise DataError(" ".join([needs, *self.notes]))
        means, effects = [], []
        for name, weight in self.loo["weight"].items():
            fit: Any = self.fits[name]
            internals = fit._internals
            rows, index = internals.design.rows_for(newdata)
            means.append([(weight, *internals.inference.mean_effect(row)) for row in rows])
            effects.append([(weight, *effect) for effect in internals.new_studies(rows, newdata)])

        def mixed(parts: Any) -> tuple[float, ...]:
            weights = np.concatenate([share * inner for share, inner, *_ in parts])
            centres, variances = (np.concatenate([part[position] for part in parts]) for position in (2, 3))
            return summarise_mixture(weights / weights.sum(), centres, variances, level)

        pairs = zip(zip(*means, strict=True), zip(*effects, strict=True), strict=True)
        table = pd.DataFrame([(*mixed(mean), *mixed(effect)[2:]) for mean, effect in pairs], index, PREDICTION_COLUMNS)
        if not fit.data.link:
            return with_original_scale(table, fit.data)
        smearings = [self.fits[name]._internals.smearing for name in self.loo.index]
        smearing = Smearing(*np.average(smearings, axis=0, weights=self.loo["weight"]))
        return with_medians(means_of(table, smearing, level, fit.data.n_groups), table)

    @property
    def _can_stack(self) -> bool:
        ranked = [] if self.loo is None else [self.fits[name] for name in self.loo.index]
        return len(ranked) > 1 and all(isinstance(fit, Fit) for fit in ranked)

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        tables = [fit.data for fit in self.fits.values() if fit.data is not None]
        heading = list(dict.fromkeys(line for data in tables for line in describe_data(data)))
        for name, fit in self.fits.items():
            if isinstance(fit, SampledModel):
                heading.append(f"{name}: {fit.method}; {fit.computation()}")
                continue
            heading.append(f"{name}: {fit.method}; {fit.formula}; {fit._internals.assumptions}")
            if isinstance(fit, BayesFit):
                heading.append("  Priors: " + "; ".join(f"{key} ~ {words}" for key, words in fit.priors.items()))
                heading += [f"  {line}" for line in fit._internals.computation()]
        level = self._level
        pooled = self.pooled(level).rename_axis("pooled mean")
        if len(tables) == len(self.fits) and len({data.transform for data in tables}) == 1:
            pooled = with_original_scale(pooled, tables[0])
        blocks: list[list[str] | pd.DataFrame] = [heading, parameter_table(self), pooled]
        if heavy := [
            name for name, fit in self.fits.items() if isinstance(fit, BayesFit) and fit._internals.gives_centre
        ]:
            blocks.append([f"{quoted(heavy)}: {CENTRE}"])
        if self.loo is not None:
            blocks.append(self.loo[_LOO_COLUMNS].rename_axis("leave one study out"))
            if self._can_stack:
                blocks.append([f"Stacked pooled mean: {with_interval(self.predict(level=level).iloc[0], level)}"])
        if self.bayes_factors is not None:
            blocks.append(self.bayes_factors)
        return [*blocks, self.notes]

    @property
    def warnings(self) -> list[str]:
        """The text of each distinct warning of the fits."""
        return list(dict.fromkeys(text for fit in self.fits.values() for text in fit.warnings))

    def to_dict(self) -> dict[str, Any]:
        stacked = self.predict(level=self._level).iloc[0] if self._can_stack else None
        fits = {name: fit.to_dict(self._level) for name, fit in self.fits.items()}
        ranking = None if self.loo is None else self.loo[_LOO_COLUMNS]
        tables = {"loo": ranking, "stacked": stacked, "bayes_factors": self.bayes_factors}
        return with_version({"fits": fits, **tables, "notes": self.notes, "warnings": self.warnings})


def parameter_table(comparison: Comparison) -> pd.DataFrame:
    """Every parameter as "estimate (se)", with a column for each fit and a last one that says what it is."""

    def cell(row: pd.Series) -> str:
        write = rounder_of(row)
        return write(row["estimate"]) + (f" ({write(row['se'])})" if row["se"] > 0 else "")

    fits = comparison.fits
    cells = {name: fit.summary().apply(cell, axis=1) for name, fit in fits.items()}
    table = pd.concat(cells, axis=1, sort=False).fillna("").rename_axis("estimate (se)")
    own = {name: fit for name, fit in fits.items() if isinstance(fit, Fit)}
    by_fit = pd.DataFrame({name: summary_table(fit, with_meanings=True)[""] for name, fit in own.items()}, table.index)
    meanings = [_meaning_across(own, name, by_fit.loc[name].dropna()) for name in table.index]
    table.insert(len(table.columns), " ", meanings, allow_duplicates=True)
    return table


def _meaning_across(fits: dict[str, Fit], parameter: str, meanings: pd.Series) -> str:
    """What a parameter is, with the fits named wherever its `meanings` in those that have it differ."""
    is_coefficient = any(parameter in fit._internals.design.names for fit in fits.values())
    if is_coefficient and len({fit.data.link for fit in fits.values()}) > 1:
        return "in logs under a link, and otherwise in the data's units"
    names: dict[str, list[str]] = {}
    for name, meaning in meanings.items():
        names.setdefault(meaning, []).append(name)
    if len(names) <= 1:
        return next(iter(names), "")
    if parameter.startswith("omega"):  # A probability of being reported in one model is a share of studies in another.
        return "a weight, whose meaning depends on the mechanism"
    return "; ".join(f"{', '.join(each)}: {meaning}" for meaning, each in names.items() if meaning)


@documented
def compare(fits: Mapping[str, Any], *, loo: bool = True, refit: bool = True) -> Comparison:
    """Set fits side by side, and rank the Bayesian ones by leave-one-study-out cross-validation (LOO).

    Fits of different data are shown but never ranked. Bayes factors are given only among fits whose priors were all
    stated, since a default prior's arbitrary width would decide them.

    Parameters
    ----------
    fits : mapping
        The fits, by the names under which to show them. In place of a fit, give the `InferenceData` or `DataTree` of a
        model that you sampled. It is ranked if it has a log-likelihood by study, and is never refitted.
    loo : bool
        Whether to rank the Bayesian fits.
    refit : bool
        Whether to refit without a study for which importance sampling is unreliable.

    Returns
    -------
    Comparison
        The estimates side by side, and the ranking.

    Examples
    --------
    >>> import bayes2sre as b2
    >>> data = b2.datasets.load("assink2016")
    >>> fits = {"moments": b2.fit_mom(data), "bayes": b2.fit_bayes(data, engine="exact")}
    >>> b2.compare(fits, loo=False).pooled()["estimate"].round(2).to_dict()
    {'moments': 0.39, 'bayes': 0.38}
    """
    usable = isinstance(fits, Mapping) and all(isinstance(fit, Fit) or has_posterior(fit) for fit in fits.values())
    if not usable or not fits:
        raise DataError(
            "compare takes a mapping from names to fits, or to draws from pm.sample, such as "
            "{'moments': mom, 'bayes': fit}."
        )
    own = [fit for fit in fits.values() if isinstance(fit, Fit)]
    wrapped = {name: fit if isinstance(fit, Fit) else SampledModel(fit, own) for name, fit in fits.items()}
    return build_comparison(wrapped, loo=loo, refit=refit, bayes_factors=True)


def build_comparison(fits: Mapping[str, Any], *, loo: bool, refit: bool, bayes_factors: bool) -> Comparison:
    """Do the work of `compare`. Without `bayes_factors` there are none, and no notes on why they are missing."""
    comparison = Comparison({str(name): fit for name, fit in fits.items()})
    bayesian = {name: fit for name, fit in comparison.fits.items() if isinstance(fit, BayesFit | SampledModel)}
    sampled = {name: fit for name, fit in bayesian.items() if isinstance(fit, SampledModel)}
    comparison.notes += [f"{name!r}: {fit.pooled_note}" for name, fit in sampled.items() if fit.pooled_note]
    refusals = [f"{name!r} is left out of LOO: {why}." for name, fit in bayesian.items() if (why := loo_obstacle(fit))]
    ranked = {name: fit for name, fit in bayesian.items() if not loo_obstacle(fit)}
    orders = _common_order(ranked)
    if orders is None:
        refusals.append(
            f"{quoted(ranked)} are fits of different data, or of different groupings, so LOO cannot rank them."
        )
    elif loo and ranked:
        comparison.loo, comparison._pointwise = _rank(ranked, orders, refit, refusals)
    own = {name: fit for name, fit in ranked.items() if isinstance(fit, BayesFit)}
    if bayes_factors and orders is not None and len(own) > 1:
        comparison.bayes_factors = _bayes_factors(own, comparison.notes)
    if loo:
        comparison.notes += refusals
        emit(map(InferenceWarning, refusals))
    else:
        emit(unused_options(compare, "it is for LOO", refit=refit))
    return comparison


def _common_order(fits: dict[str, Any]) -> dict[str, np.ndarray] | None:
    """For each fit, the positions of its studies in an order shared by all; None if the fits' data differ."""
    orders, contents = {}, set()
    for name, fit in fits.items():
        content, orders[name] = _content_and_order(fit)
        contents.add(content)
    return orders if len(contents) <= 1 else None


def _content_and_order(fit: BayesFit | SampledModel) -> tuple[tuple[Any, ...], np.ndarray]:
    """What tells a fit's data from others, and an order of its studies that the sorting of the table cannot change."""
    if isinstance(fit, BayesFit):
        design, positions = fit._internals.design, np.arange(fit.data.n_groups)
    elif fit.design is not None and fit.study_positions is not None:
        design, positions = fit.design, fit.study_positions
    elif (labels := fit.study_labels) is not None:
        return (np.sort(fit.estimates).tobytes(), *sorted(labels)), labels.argsort()
    else:
        return (fit.estimates.tobytes(), count := fit.log_likelihood.shape[-1]), np.arange(count)
    sample = sample_of(design)
    ordered, order = sample.of_mean(sample.y, sample.se, sample.groups).canonical()
    # Adding 0 turns -0.0 into 0.0, whose bytes differ.
    return tuple((values + 0).tobytes() for values in (ordered.y, ordered.se, ordered.groups.sizes)), positions[order]


def _rank(
    fits: dict[str, Any], orders: dict[str, np.ndarray], refit: bool, notes: list[str]
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """The LOO table, best first, and each fit's held-out log densities. Any caveats are added to `notes`."""
    own = {name: fit for name, fit in fits.items() if isinstance(fit, BayesFit)}
    # A lone fit is ranked against nothing, which does not justify running its sampler many times over.
    refit = refit and (len(fits) > 1 or all(fit._internals.inference.refits_exactly for fit in own.values()))
    results, advice = {}, either(" loo(fit) refits those studies.", "")
    for name, fit in fits.items():
        with caught_notices() as notices:
            results[name] = loo_by_study(fit, refit) if name in own else loo_of_draws(fit)
        notes += [f"LOO for {name!r}: {notice}" for notice in notices]
    notes += [
        f"LOO for {name!r} is unreliable: some Pareto k are high.{advice if name in own else ''}"
        for name, result in results.items()
        if result.warning
    ]
    notes += [
        f"LOO may flatter {name!r}. If its log-likelihood is from PyMC, it takes each study's own {quoted(latents)} as "
        "known, which this package's fits do not."
        for name, fit in fits.items()
        if name not in own and (latents := fit.sampled_latents)
    ]
    levels = dict.fromkeys(
        level.name
        for fit in own.values()
        for level in fit._internals.design.levels
        if fit.data.columns.get("group") not in level.columns
    )
    if levels:
        notes.append(
            f"LOO leaves out one study, and not a whole value of {quoted(levels)}: the other studies that share that "
            "value still inform its effect."
        )
    table = pd.DataFrame(
        {key: {name: float(result[key]) for name, result in results.items()} for key in ("elpd", "se", "p")}
    )
    table = table.sort_values("elpd", ascending=False, kind="stable")
    aligned = {}
    for name, result in results.items():
        aligned[name] = copy.copy(result)
        aligned[name].elpd_i = result.elpd_i.copy(data=result.elpd_i.to_numpy()[orders[name]]).drop_vars("group")
    pointwise = {name: result.elpd_i.to_numpy() for name, result in aligned.items()}
    best = pointwise[table.index[0]]
    differences = np.array([pointwise[name] - best for name in table.index])
    table["elpd_diff"], table["dse"] = differences.sum(axis=1), np.sqrt(len(best) * differences.var(axis=1))
    table["weight"] = _stacking_weights(aligned) if len(fits) > 1 else 1.0
    table["refits"] = [len(results[name].refitted) for name in table.index]
    return as_ranking(table.rename_axis("fit")), pointwise


def _stacking_weights(results: dict[str, Any]) -> pd.Series:
    """ArviZ's stacking weights for these LOO results, whose pointwise values are shifted in place."""
    import inspect

    compare_elpd = quiet_import("arviz_stats").compare
    unrounded = {"round_to": "none"} if "round_to" in inspect.signature(compare_elpd).parameters else {}
    # A study of hundreds of rows has a density that underflows; stacking depends on differences alone.
    top = np.max([result.elpd_i for result in results.values()], axis=0)
    for result in results.values():
        result.elpd_i = (result.elpd_i - top).clip(min=-200)
    with warnings.catch_warnings(action="ignore"):
        return compare_elpd(results, method="stacking", **unrounded)["weight"]


def _bayes_factors(fits: dict[str, BayesFit], notes: list[str]) -> pd.DataFrame | None:
    """Each eligible fit's Bayes factor against the best, or None if fewer than two are eligible.

    The reason why a fit is not eligible is added to `notes`.
    """
    stated = {name: fit for name, fit in fits.items() if fit._internals.description.all_stated}
    eligible = {name: fit for name, fit in stated.items() if fit._internals.inference.like_refits.engine.is_exact}
    if defaults := [name for name in fits if name not in stated]:
        notes.append(
            f"No Bayes factor for {quoted(defaults)}: state every prior, since a default's width is arbitrary."
        )
    if inexact := [name for name in stated if name not in eligible]:
        notes.append(f"No Bayes factor for {quoted(inexact)}: it needs a model that the exact engine can fit.")
    if len(eligible) < 2:
        return None
    evidence = pd.Series(
        {name: fit._internals.inference.like_refits.log_evidence for name, fit in eligible.items()}, dtype=float
    )
    table = {"log_marginal_likelihood": evidence, "bayes_factor": np.exp(evidence - evidence.max())}
    return pd.DataFrame(table).rename_axis("against the best")
