"""Fits side by side, as a paper's table has them: a column for each, with the uncertainty beneath each estimate."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.analysis.comparison import Comparison, compare
from bayes2sre.analysis.draws import is_linked
from bayes2sre.analysis.subgroups import Subgroups
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.bias.single.regression import MIN_STRONG_F
from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.formulas.design import INTERCEPT
from bayes2sre.data.metadata import has_covariance, has_errors, transform_of
from bayes2sre.errors import DataError, InferenceWarning, check_choice, check_fraction, emit
from bayes2sre.frequentist.degeneracy import degeneracies
from bayes2sre.frequentist.reml import RemlFit
from bayes2sre.frequentist.result import FrequentistFit
from bayes2sre.report.formats import TextTable
from bayes2sre.results.fit import Fit
from bayes2sre.results.internals import POOLED
from bayes2sre.results.link import median_of
from bayes2sre.results.questions import SUMMARY_COLUMNS
from bayes2sre.text.labels import readable
from bayes2sre.text.phrases import joined
from bayes2sre.text.rounding import percent
from bayes2sre.text.tables import limit_names, printable

_STARS, _MEDIAN = (0.1, 0.05, 0.01), "pooled median"
_HEADINGS = {
    POOLED: "Pooled mean", _MEDIAN: "Pooled median", "sigma_eta": "Between-study sd", "sigma_mu": "Within-study sd",
    "sigma_total": "Heterogeneity sd", "kappa": "Spread of within-study sds", "nu": "Degrees of freedom of the tails",
    "rho": "ρ",
}  # fmt: skip
_COEFFICIENTS, _MEANS, _OTHERS = range(3)


class Labels(Mapping[str, str]):
    """The user's labels, which remember those that were looked up."""

    def __init__(self, given: Mapping[Any, Any]) -> None:
        self._given = {str(name): printable(str(words)) for name, words in given.items()}
        self.unused = list(self._given)

    def __getitem__(self, name: str) -> str:
        self.unused = [other for other in self.unused if other != name]
        return self._given[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)


def wide_table(
    result: Any, labels: Labels, uncertainty: str, stars: Any, digits: int | None, note: str, level: float | None
) -> TextTable:
    """Do the work of `export` in the wide layout."""
    check_choice("uncertainty", uncertainty, ("se", "interval"))
    if isinstance(result, Fit | Mapping):
        result = compare({"Estimate": result} if isinstance(result, Fit) else result, loo=False)
    if not isinstance(result, Comparison | Subgroups):
        raise DataError(
            "The wide layout takes a fit, fits by name, or the result of compare or subgroups, not "
            f"{type(result).__name__}."
        )
    fits, thresholds = result.fits, _thresholds(stars)
    check_fraction("level", level := result._internals.level if level is None else level)
    columns = [_figures(fit, level, uncertainty == "interval", thresholds) for fit in fits.values()]
    every = pd.concat(columns)
    shared = decimals_for(every["se"].median())
    rows, rules = [["", *(labels.get(name, name) for name in fits)]], []
    for _, block in every.groupby("block"):
        rules += [len(rows)] if block["block"].iloc[0] == _OTHERS else []
        for name, found in block.groupby(level=0, sort=False):
            sizes = found["se"].fillna(found["estimate"].abs())
            decimals = max(min(shared, 3), decimals_for(sizes[sizes > 0].min())) if digits is None else digits
            pairs = [_cells(column, str(name), uncertainty, decimals) for column in columns]
            above, beneath = zip(*pairs, strict=True)
            rows += [[_heading(str(name), labels), *above], *([["", *beneath]] if any(beneath) else [])]
    facts = {
        "rho": [_assumed_rho(fit) for fit in fits.values()],
        "First-stage F": [f"{value:.1f}" if (value := _first_stage(fit)) >= 0 else "" for fit in fits.values()],
        "Estimates": [f"{len(fit.data):,}" if fit.data else "" for fit in fits.values()],
        "Studies": [f"{fit.data.n_groups:,}" if fit.data else "" for fit in fits.values()],
    }
    if "rho" in every.index:  # The values that were assumed then share the row of the one that was estimated.
        row = next(row for row in rows if row[0] == _heading("rho", labels))
        row[1:] = [cell or assumed for cell, assumed in zip(row[1:], facts.pop("rho"), strict=True)]
    rows += [[_heading(name, labels), *cells] for name, cells in facts.items() if any(cells)]
    named = dict(zip(rows[0][1:], fits.values(), strict=True))
    doubts = [
        f"In {name!r}: {text}" for name, fit in named.items() if isinstance(fit, Fit) and (text := degeneracies(fit))
    ]
    emit(map(InferenceWarning, doubts))
    if isinstance(result, Subgroups) and (unfitted := [labels.get(x, x) for x in result.table.index if x not in fits]):
        note = f"The last column includes {joined(unfitted)}, which could not be fitted alone. {note}".strip()
    text = " ".join(filter(None, [*_note(named, labels, uncertainty, level, thresholds), note]))
    rules = [*rules, len(rows) - 2 if any(facts["Studies"]) else len(rows)]
    return TextTable(
        [list(map(printable, row)) for row in rows], ["l", *["c"] * len(fits)], tuple(rules), printable(text)
    )


def subgroup_headings(result: Subgroups) -> dict[str, str]:
    """A reader's headings for the long table of subgroups."""
    own = {"estimates": "Estimates", "studies": "Studies", "estimate": _HEADINGS[POOLED], "se": "s.e.", "I2": "I²"}
    return _HEADINGS | own | limit_names(result._internals.level)


def _thresholds(stars: Any) -> list[float]:
    given = (_STARS if stars else ()) if isinstance(stars, bool) else stars
    if not isinstance(given, list | tuple) or not all(isinstance(x, Real) and 0 < float(x) < 1 for x in given):
        raise DataError(f"stars takes True, or levels of significance such as [0.05, 0.01], not {stars!r}.")
    return sorted(set(given), reverse=True)


def _figures(fit: Any, level: float, profiles: bool, thresholds: list[float]) -> pd.DataFrame:
    """One fit's parameters and its pooled mean, each with its `block` of the table and its number of `stars`."""

    def at(level: float) -> pd.DataFrame:
        table, pooled = fit.summary(level)[SUMMARY_COLUMNS], fit.pooled(level)
        table = table if has_moderators or is_linked(fit) else table.drop(INTERCEPT, errors="ignore")
        means = {POOLED: pooled[SUMMARY_COLUMNS], **({_MEDIAN: median_of(pooled)} if is_linked(fit) else {})}
        return pd.concat([table, pd.DataFrame(means).T.dropna(subset="estimate")])

    if isinstance(fit, Fit):
        design = fit._internals.design
        coefficients = list(design.estimated)
        has_moderators, untested = design.has_moderators, design.depends_on_units(np.eye(len(design.names)))
        tested = [name for name, is_untested in zip(coefficients, untested, strict=False) if not is_untested]
    else:
        coefficients = tested = [name for name in fit.summary().index if name == INTERCEPT or name.startswith("beta")]
        has_moderators = coefficients != [INTERCEPT]
        tested = [x for x in tested if x != INTERCEPT or not is_linked(fit)]
    table = at(level)
    if profiles and isinstance(fit, RemlFit):
        table.update(fit.profile_intervals(level))
    is_tested = table.index.isin([*tested, *([] if is_linked(fit) else [POOLED])])
    # An interval at the level 1 - p excludes 0 just when the test rejects, whatever kind of errors the fit has.
    limits = (at(1 - threshold) for threshold in thresholds)
    stars = sum((((each["lower"] > 0) | (each["upper"] < 0)) & (each["upper"] > each["lower"]) for each in limits), 0)
    is_coefficient, is_mean = table.index.isin(coefficients), table.index.isin([POOLED, _MEDIAN])
    blocks = np.select([is_coefficient, is_mean], [_COEFFICIENTS, _MEANS], _OTHERS)
    table = table.assign(block=blocks, stars=stars * is_tested)
    return table.rename(lambda name: name[5:-1] if name.startswith("beta[") and not isinstance(fit, Fit) else name)


def decimals_for(error: float) -> int:
    """The decimals that give an error two significant figures."""
    return max(0, 1 - math.floor(math.log10(error))) if 1e-12 < error < np.inf else 0


def _cells(column: pd.DataFrame, name: str, uncertainty: str, decimals: int) -> tuple[str, str]:
    """An estimate with its stars, and what goes beneath it."""
    if name not in column.index or np.isnan((row := column.loc[name])["estimate"]):
        return "", ""
    estimate, se, lower, upper = (f"{row[key]:z,.{decimals}f}".replace("inf", "∞") for key in SUMMARY_COLUMNS)
    if uncertainty == "se":
        beneath = f"({se})" if row["se"] > 0 else ""
    else:
        beneath = f"[{lower}, {upper}]" if row["upper"] > row["lower"] else ""
    return estimate + _stars(int(row["stars"])), beneath


def _heading(name: str, labels: Labels) -> str:
    """A row's heading: the user's words for the parameter, or for our own heading, or for the names in it."""
    kind, _, inner = name.removesuffix("]").partition("[")
    if name in labels:
        return labels[name]
    if inner and kind in ("sigma_eta", "sigma", "corr", "scale"):
        words = {"sigma_eta": "Between-study sd of", "sigma": "Sd between values of", "corr": "Correlation of"}
        terms = inner.split(", ") if kind == "corr" else [inner]
        return f"{words.get(kind, 'Slope of the log sd in')} {joined([readable(term, labels) for term in terms])}"
    heading = _HEADINGS.get(name) or (name if kind.startswith("omega") else readable(name, labels))
    return labels.get(heading, heading)


def _assumed_rho(fit: Any) -> str:
    """The correlation that a fit assumed, or "" if it plays no part."""
    if not isinstance(fit, Fit) or not has_errors(fit.data) or fit.data.n_groups == len(fit.data):
        return ""
    if isinstance(fit, BayesFit):
        if not fit._internals.description.has_two_levels:
            return ""
        rho = fit._internals.inference.problem.sample.rho
    elif isinstance(fit, FrequentistFit) and fit._internals.uses_rho:
        rho = np.asarray(fit._internals.rho)
    else:
        return ""
    if has_covariance(fit.data):
        return "known"
    return f"{rho.min():g}" if rho.min() == rho.max() else f"{rho.min():g} to {rho.max():g}"


def _first_stage(fit: Any) -> float:
    return fit.statistics.get("first_stage_F", np.nan) if isinstance(fit, FrequentistFit) else np.nan


def _particulars(fit: Fit, labels: Labels) -> Iterator[tuple[str, str]]:
    """What a reader must know of one fit: each sentence, before and after the words that say which fit is meant."""
    design = fit._internals.design
    for term in design.term_list:
        if len(term.factors) == len(term.sources) == 1 and all("[T." in name for name in term.columns):
            values = set(map(label_text, design.data._internals.table.get(column := min(term.sources), [])))
            bases = [value for value in values if not any(name.endswith(f"[T.{value}]") for name in term.columns)]
            if len(bases) == 1:
                yield f"The base category of {labels.get(column, column)} is {labels.get(bases[0], bases[0])}", ""
    for step in fit.data.preparation:
        if found := re.match(r"Winsorised (at \S+ in each tail)", step):
            yield f"The estimates and standard errors are winsorised {found[1]}", ""
    if fit.data.imputed.any():
        yield "Missing standard errors are imputed", ""
    for line in fit._internals.details:
        if line.startswith("Regression:"):
            yield "The funnel regression", line.removeprefix("Regression")
    if _first_stage(fit) < MIN_STRONG_F:
        yield "The instrument is weak", ", so the uncertainty is understated"


def _note(
    fits: Mapping[str, Any], labels: Labels, uncertainty: str, level: float, thresholds: list[float]
) -> Iterator[str]:
    """The sentences that say what the table shows."""

    def by_kind(kinds: Mapping[str, str]) -> Iterator[tuple[str, str]]:
        for kind in filter(None, dict.fromkeys(kinds.values())):
            names = [name for name in kinds if kinds[name] == kind]
            yield kind, "" if len(names) == len(fits) else f" for {joined(names)}"

    errors = dict.fromkeys(fits, "posterior sds" if uncertainty == "se" else "equal-tailed posterior intervals")
    errors |= {name: fit._internals.uncertainty.words for name, fit in fits.items() if isinstance(fit, FrequentistFit)}
    beneath = (
        "Standard errors are in parentheses" if uncertainty == "se" else f"{percent(level)} intervals are in brackets"
    )
    yield f"{beneath}: {'; '.join(kind + whose for kind, whose in by_kind(errors))}."
    if uncertainty == "interval" and any(isinstance(fit, RemlFit) for fit in fits.values()):
        yield "Under maximum likelihood, restricted or not, the intervals of the sds are from the profile likelihood."
    own = {name: fit for name, fit in fits.items() if isinstance(fit, Fit)}
    places = {name: fit._internals.design.average_words for name, fit in own.items()}
    yield from (f"The pooled mean is{where}{whose}." for where, whose in by_kind(places))
    for _, whose in by_kind({name: "t" for name, x in own.items() if x._internals.pooled_name != POOLED}):
        yield f"The study effects have t tails{whose}, so the pooled mean is their centre."
    for _, whose in by_kind({name: "log" for name, fit in fits.items() if is_linked(fit)}):
        yield f"The coefficients and sds are in logs{whose}, and the mean and the median are in the data's units."
    scales = {name: transform.analysed_as for name, fit in own.items() if (transform := transform_of(fit.data))}
    yield from (f"The figures are {scale}{whose}." for scale, whose in by_kind(scales))
    particulars = {name: list(_particulars(fit, labels)) for name, fit in own.items()}
    for sentence in dict.fromkeys(chain(*particulars.values())):
        for _, whose in by_kind({name: sentence[0] for name, said in particulars.items() if sentence in said}):
            yield f"{whose.join(sentence)}."
    if thresholds:
        yield "; ".join(f"{_stars(count)} p < {threshold:g}" for count, threshold in enumerate(thresholds, 1)) + "."
        if not all(isinstance(fit, FrequentistFit) for fit in fits.values()):
            yield "For a Bayesian fit, p is twice the posterior probability of the other sign."


def _stars(count: int) -> str:
    return "".ljust(count, "*")
