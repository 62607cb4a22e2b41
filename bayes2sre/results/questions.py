"""What can be asked of any fit about its moderators: joint tests, marginal means, contrasts and scenarios."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.data.cells.layout import label_text
from bayes2sre.data.formulas import settings
from bayes2sre.data.formulas.design import Design, as_frame
from bayes2sre.data.formulas.equations import is_equation, parse_equation
from bayes2sre.data.formulas.feasibility import feasibility_warnings
from bayes2sre.data.formulas.scale import columns_like, moderators_given
from bayes2sre.data.metadata import transform_of, with_original_scale
from bayes2sre.errors import DataError, InferenceWarning, check_count, check_fraction, emit
from bayes2sre.results.internals import FitInternals
from bayes2sre.results.link import differences_of_means, means_of, with_medians
from bayes2sre.text.advice import option_name
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import name_rows

SUMMARY_COLUMNS = ["estimate", "se", "lower", "upper"]
PREDICTION_COLUMNS = [*SUMMARY_COLUMNS, "prediction_lower", "prediction_upper"]
_MAX_DOUBTS = 5
At = Sequence[Any] | Mapping[str, Any] | None


class Questions(ABC):
    """The methods of a fit that ask about its moderators. A subclass supplies the three computations below."""

    _internals: FitInternals
    _design: Design
    _complete_sets: Sequence[Sequence[str]] = ()
    """Dummies that add up to 1, of which the formula lacks one."""

    @abstractmethod
    def _predict(self, rows: np.ndarray, level: float, newdata: Any = None) -> np.ndarray:
        """Compute `PREDICTION_COLUMNS` for each design row. `newdata` is what the rows were made from."""

    @abstractmethod
    def _against_zero(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The evidence that each combination of coefficients is not 0, as a column of a table."""

    @abstractmethod
    def _joint_test(self, rows: np.ndarray, values: np.ndarray, names: list[str]) -> dict[str, float]:
        """Test that these combinations of coefficients have these values. `names` says what is tested."""

    @documented
    def test(self, terms: str | Sequence[str] | None = None) -> pd.Series:
        """Test whether a factor or a set of terms matters, or whether coefficients have stated values.

        Parameters
        ----------
        terms : str or list of str
            The terms of the formula to test together. By default, all the moderators. Any may instead be a linear
            equation in the coefficients, such as `"log(income) = 1"` or `"local = 2 * lumpsum"`.

        Returns
        -------
        pandas.Series
            The `statistic`, `df` and `p`. A frequentist fit gives Wald's chi-squared, or an F with `df_denominator`,
            which under CR2 is the approximate Hotelling test (HTZ). For a Bayesian fit, `p` is the posterior
            probability outside the credible ellipsoid that just reaches the hypothesis. For one equation, `estimate`
            and `se` are those of the coefficients' part, once that is all on the left.
        """
        given = [] if terms is None else terms
        names: list[Any] = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
        design = self._design
        equations = {name: parse_equation(design, name) for name in names if is_equation(design, name)}
        others = [name for name in names if not is_equation(design, name)]
        found = settings.find_terms(design, others) if others or not equations else []
        rows = settings.hypothesis(design, found)
        if design.depends_on_units(rows).any():
            raise DataError("Under a link, that would test whether a value is one unit of the data. Test a difference.")
        values = np.array([*np.zeros(len(rows)), *(value for _, value in equations.values())])
        rows = np.vstack([rows, *(row for row, _ in equations.values())])
        if equations and np.linalg.matrix_rank(rows) < len(rows):
            raise DataError("Some of these hypotheses repeat or contradict the others. Leave those out.")
        labels = [*(term.name for term in found), *equations]
        result = self._joint_test(rows, values, labels)
        if equations and len(rows) == 1:
            result |= self._linear(rows, pd.RangeIndex(1), 0.5).iloc[0][["estimate", "se"]].to_dict()
        return pd.Series(result, name=("; " if equations else " + ").join(labels), dtype=float)

    @documented
    def marginal_means(self, column: str, at: At = None, level: float = 0.95) -> pd.DataFrame:
        """Estimate the mean effect at each value of a moderator, with the others averaged and `se` at 0.

        Parameters
        ----------
        at : list or mapping
            Its values. By default they are its categories, or the quartiles of a number with many values. A mapping
            such as `{"region": "Asia"}` sets other moderators as in `scenario`, and may list this one's values too.

        Returns
        -------
        pandas.DataFrame
            A row for each value, as in `predict`.
        """
        chosen, index = self._settings_along(column, at, "marginal means")
        rows = np.array([settings.row_at(self._design, each, required=False) for each in chosen.values()])
        if not (known := ~np.isnan(rows).any(axis=1)).any():
            raise DataError("Nothing can be predicted there: no fitted row has such a combination of moderators.")
        newdata = pd.DataFrame(list(chosen.values()))[known]
        try:
            columns_like(self._design.scale, newdata)
        except DataError as error:
            emit([InferenceWarning(f"The prediction intervals are for the sd of the whole table. {error}")])
            newdata = None
        return self._answers(rows[known], index[known], level, newdata).reindex(index)

    @documented
    def contrasts(self, column: str, at: At = None, level: float = 0.95) -> pd.DataFrame:
        """Estimate the difference between each pair of `marginal_means`, with the other moderators alike in both.

        Where an interaction has empty cells, each pair is averaged over the rows that could have both of its values.
        If there are none, its difference is NaN.

        Parameters
        ----------
        at : list or mapping
            Its values, or those at which other moderators are held, as in `marginal_means`.

        Returns
        -------
        pandas.DataFrame
            A row for each pair. In a frequentist fit, `p_holm` allows for the number of pairs. Under a link, the
            difference is in the data's units, and is also given as a `percent_change`.
        """
        chosen, index = self._settings_along(column, at, "contrasts")
        if len(chosen) < 2:
            raise DataError("Contrasts need at least two different values.")
        names = pd.Index([f"{label_text(b)} - {label_text(a)}" for a, b in combinations(index, 2)], name=index.name)
        rows = np.array(list(settings.pairs_at(self._design, chosen)))
        known = ~np.isnan(rows).any(axis=(1, 2))
        differences, pairs = rows[known, 1] - rows[known, 0], names[known]
        table = self._linear(differences, pairs, level)[SUMMARY_COLUMNS]
        if self._design.data.link:
            self._warn_of_one_ratio(next(iter(chosen.values())))
            table = differences_of_means(table, self._predictions(rows[known].mean(axis=1), pairs, level))
        table = with_original_scale(table, self._design.data, differences=True)
        table = table.assign(**self._against_zero(differences))
        if "p" in table:
            ranked = table["p"].sort_values()
            table["p_holm"] = (ranked * np.arange(len(ranked), 0, -1)).cummax().clip(upper=1)
        return table if known.all() else table.reindex(names)

    @documented
    def scenario(self, values: Any, level: float = 0.95) -> pd.Series | pd.DataFrame:
        """Give a best-practice estimate: the mean effect with some moderators set, the rest averaged, and `se` at 0.

        Parameters
        ----------
        values : mapping, list or DataFrame
            A value for each moderator that is set. It may also be `"min"`, `"max"`, `"mean"`, `"median"` or a
            percentile such as `"90%"`. For several scenarios, give a list of such mappings, a mapping of them by name,
            or a DataFrame.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The estimate and the prediction interval, with a row for each scenario if there are several.
        """
        scenarios, several = _scenarios(values)
        parts = []
        for name, given in scenarios:
            chosen = settings.scenario_values(self._design, given, self._complete_sets)
            chosen = settings.completed(self._design, chosen, self._complete_sets)
            row = settings.row_at(self._design, chosen)[None]
            asked = f"The scenario {label_text(name)!r}" if several else "The scenario"
            emit(feasibility_warnings(self._design, [chosen], asked))
            parts.append(self._answers(row, pd.Index([name], name="scenario"), level, chosen or None))
        return pd.concat(parts) if several else parts[0].iloc[0]

    @documented
    def predict_draws(self, newdata: Any = None, size: int = 4000, random_seed: int | None = None) -> Any:
        """Draw the mean and a new study's true value at policy sites, as for a Monte Carlo cost-benefit analysis.

        The draws have the distributions whose intervals `predict` gives. The sites of one draw share its parameters,
        and each is a new study of its own. A frequentist fit's draws follow its standard errors and degrees of freedom.

        Parameters
        ----------
        newdata : DataFrame, mapping or list
            The moderators at each site, in any form that `scenario` takes. Those that are not set are averaged.
        size : int
            The number of draws. Beyond the number that a sampler made, its draws of the parameters are used again.

        Returns
        -------
        xarray.Dataset
            `mean` and `new_study`, along `draw` and `row`. Under a link they are in the data's units. Under a
            transform they stay on its scale, and variables such as `mean_as_ratio` repeat them on the original one.
        """
        import xarray as xr

        check_count("size", size, 1)
        if random_seed is not None:
            check_count("random_seed", random_seed, 0)
        rng, data = np.random.default_rng(random_seed), self._design.data
        labels, rows, sites = self._sites(newdata)
        drawn = self._internals.draws_at(rows, sites, size, rng)
        means, new = drawn.regression, drawn.new_study
        if data.link:
            self._warn_of_one_ratio(sites)
            factor, variance = self._internals.smearing
            factors = factor + drawn.factor_shifts + np.sqrt(variance) * rng.standard_t(data.n_groups - 1, (size, 1))
            with np.errstate(over="ignore"):
                means, new = np.exp(means + factors), np.exp(new)
        if np.isnan(new).any():
            lacking = "standard error at some sites" if np.isnan(means).any() else "estimate of heterogeneity"
            emit([InferenceWarning(f"This fit has no {lacking}, so the draws that need one are NaN.")])
        found = {"mean": means, "new_study": new}
        if transform := transform_of(data):
            found |= {f"{name}_as_{transform.noun}": transform.back(values) for name, values in found.items()}
        variables = {name: (("draw", "row"), values) for name, values in found.items()}
        return xr.Dataset(variables, {"draw": np.arange(size), "row": labels})

    def _sites(self, newdata: Any) -> tuple[list[Any], np.ndarray, pd.DataFrame | None]:
        """The sites' labels, their design rows, and the moderators that all of them set."""
        design = self._design
        if newdata is None:
            return ["average"], design.average[None], None
        scenarios = _scenarios(newdata)[0]
        labels = [name for name, _ in scenarios]
        if isinstance(newdata, pd.DataFrame):
            used = settings.site_columns(design, list(newdata.columns))
            labels = newdata.index.to_flat_index().tolist()
            if len(blank := newdata.index[newdata[used].isna().any(axis=1)]):
                emit(
                    [InferenceWarning(f"A blank moderator is held at its average, in {name_rows(blank)} of the sites.")]
                )
            scenarios = [(name, {key: given[key] for key in used}) for name, given in scenarios]
        chosen = [settings.scenario_values(design, given, self._complete_sets) for _, given in scenarios]
        chosen = [settings.completed(design, each, self._complete_sets) for each in chosen]
        subjects = (f"The scenario {label_text(label)!r}" for label in labels)
        doubts = [
            d for each, asked in zip(chosen, subjects, strict=True) for d in feasibility_warnings(design, [each], asked)
        ]
        more = InferenceWarning(f"There are {len(doubts) - _MAX_DOUBTS:,} more warnings like these about the sites.")
        emit([*doubts[:_MAX_DOUBTS], more] if len(doubts) > _MAX_DOUBTS else doubts)
        sites = pd.DataFrame(chosen).dropna(axis=1)
        if len(sites.columns) and set(settings.moderators_of(design)) <= set(sites):
            return labels, design.rows_for(sites.set_axis(labels))[0], sites
        return (
            labels,
            np.array([settings.row_at(design, each) for each in chosen]),
            sites if len(sites.columns) else None,
        )

    def _settings_along(self, column: str, at: At, use: str) -> tuple[dict[Any, Any], pd.Index]:
        """The moderators that are set at each value of one moderator; and those values."""
        column = settings.find_moderator(self._design, column, use)
        chosen = settings.settings_along(self._design, column, at, self._complete_sets)
        emit(feasibility_warnings(self._design, list(chosen.values()), f"A marginal mean of {column!r}"))
        return chosen, pd.Index(list(chosen), name=column)

    def _linear(self, rows: np.ndarray, index: pd.Index, level: float, newdata: Any = None) -> pd.DataFrame:
        """The table of `_predict`, which under a link is in logs."""
        check_fraction("level", level)
        values = np.reshape(self._predict(rows, level, newdata), (-1, len(PREDICTION_COLUMNS)))
        return pd.DataFrame(values, index, PREDICTION_COLUMNS)

    def _predictions(self, rows: np.ndarray, index: pd.Index, level: float, newdata: Any = None) -> pd.DataFrame:
        """The mean and the prediction interval at these design rows. Under a link they are in the data's units."""
        table = self._linear(rows, index, level, newdata)
        if not self._design.data.link:
            return table
        self._warn_of_one_ratio(newdata)
        return with_medians(self._means(rows, table, level), table)

    def _warn_of_one_ratio(self, newdata: Any) -> None:
        """Under a link, warn if these moderators change the sd, which the means do not follow."""
        slopes = self._design.slopes
        for name, part in (("scale", self._design.scale), ("random", slopes and slopes.columns)):
            if not (part and newdata is not None and moderators_given(part, as_frame(newdata))):
                continue
            note = (
                f"The ratio of the mean to the median is that of the whole table. Where {option_name(name)} gives "
                "a larger sd than usual, the mean is higher than this, and where it gives a smaller one, lower."
            )
            emit([InferenceWarning(note)])

    def _means(self, rows: np.ndarray, log_medians: pd.DataFrame, level: float) -> pd.DataFrame:
        """Under a link, the means at these design rows, from the table of their log medians."""
        return means_of(log_medians, self._internals.smearing, level, self._design.data.n_groups)

    def _answers(self, rows: np.ndarray, index: pd.Index, level: float, newdata: Any = None) -> pd.DataFrame:
        """The `_predictions`, with the evidence that each mean is not 0. Under a link, none can be."""
        table, data = self._predictions(rows, index, level, newdata), self._design.data
        return table if data.link else with_original_scale(table, data).assign(**self._against_zero(rows))


def means_along(fit: Questions, column: str, values: Sequence[Any]) -> pd.DataFrame:
    """The columns of `Fit.pooled` at each value of one moderator, with the others averaged and none of them checked."""
    rows = np.array([settings.row_at(fit._design, {column: value}) for value in values])
    return fit._predictions(rows, pd.RangeIndex(len(rows)), fit._internals.level)


def _scenarios(values: Any) -> tuple[list[tuple[Any, Mapping[str, Any]]], bool]:
    """Bring any accepted form of scenarios to a list of (name, settings), and say whether several were given."""

    def named(given: Mapping[str, Any]) -> tuple[str, Mapping[str, Any]]:
        words = (f"{key} = {label_text(value)}" for key, value in given.items() if not np.all(pd.isna(value)))
        return ", ".join(words) or "average", given

    values = values.to_dict() if isinstance(values, pd.Series) else values
    if isinstance(values, Mapping) and values and all(isinstance(value, Mapping) for value in values.values()):
        return list(values.items()), True
    if isinstance(values, Mapping) and not any(np.ndim(value) for value in values.values()):
        return [named(values)], False
    if isinstance(values, Mapping | pd.DataFrame) and len(frame := as_frame(values)):
        records = frame.to_dict("records")
        unnamed = isinstance(frame.index, pd.RangeIndex)
        return list(map(named, records) if unnamed else zip(frame.index, records, strict=True)), True
    if isinstance(values, list | tuple) and values and all(isinstance(value, Mapping) for value in values):
        return list(map(named, values)), True
    raise DataError(f"A scenario is a mapping such as {{'iv': 1, 'year': 'max'}}, or several of them; got {values!r}.")
