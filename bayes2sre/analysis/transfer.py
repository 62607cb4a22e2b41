"""Transfer error: how far a fit's prediction is from the estimates of a study that it has not seen."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayes2sre.analysis import held_out
from bayes2sre.bayes.engines.inference import Need
from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.data.hazards import explains_failures
from bayes2sre.data.metadata import as_reported, transform_of
from bayes2sre.errors import DataError, InferenceWarning, caught_notices, check_fraction, emit
from bayes2sre.frequentist.result import FrequentistFit
from bayes2sre.results.fit import Fit
from bayes2sre.results.internals import Internals
from bayes2sre.results.printable import AnalysisResult, with_version
from bayes2sre.results.samples import lone_studies
from bayes2sre.text.advice import call
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import name_rows, quoted
from bayes2sre.text.rounding import percent

PREDICTORS = ("model", "pooled")
_MIN_STUDIES = 3
_FULL_LEVERAGE = 1 - 2e-9


@dataclass(repr=False)
class TransferError(AnalysisResult):
    """Each estimate beside its prediction from the other studies. Made by `transfer_error`.

    Attributes
    ----------
    table : pandas.DataFrame
        For each row, its `study` and its `observed` value; the predictions of the `model` and of the `pooled` value
        alone; and for each of those its error, as a fraction, and whether its interval covered the row.
    warnings : list of str
        Which rows could not be scored, and any warnings of the refits.
    """

    table: pd.DataFrame
    warnings: list[Any]
    _has_moderators: bool = True

    def summary(self) -> pd.DataFrame:
        """Summarise the errors over the rows.

        Returns
        -------
        pandas.DataFrame
            The `mean_error`, `median_error` and `coverage`, as fractions, of the `model` and of the `pooled` value.
        """
        errors, covered = (self.table[[f"{name}_{what}" for name in PREDICTORS]] for what in ("error", "covered"))
        columns = {"mean_error": errors.mean(), "median_error": errors.median(), "coverage": covered.mean()}
        return pd.DataFrame({name: values.to_numpy() for name, values in columns.items()}, list(PREDICTORS))

    @property
    def conclusion(self) -> str:
        """How large the errors are, and whether the moderators make them smaller."""
        model, pooled = (row for _, row in self.summary().iterrows())
        text = (
            f"For a study that was left out, the median transfer error is {model['median_error']:,.0%}, and the mean "
            f"is {model['mean_error']:,.0%}."
        )
        if np.isfinite(model["coverage"]):
            text += f" The {percent(self._level)} prediction intervals cover {model['coverage']:.0%} of the estimates."
        if not self._has_moderators:
            return f"{text} Without moderators, the model predicts the pooled value."
        alone = f"the pooled value alone has a median error of {pooled['median_error']:,.0%}"
        if model["median_error"] >= pooled["median_error"]:
            return f"{text} The moderators do not help: {alone}."
        if not self._is_clearly_closer:
            return f"{text} The moderators do not clearly help: {alone}, and the difference could be chance."
        return f"{text} The moderators help: {alone}."

    @property
    def _is_clearly_closer(self) -> bool:
        """A one-sided test at 5%, over the studies, of whether the model is the closer for most of a study's rows."""
        closer = np.sign(self.table["pooled_error"] - self.table["model_error"]).groupby(self.table["study"]).mean()
        return bool(closer.mean() > stdtrit(closer.count() - 1, 0.95) * closer.sem())

    def _blocks(self) -> list[list[str] | pd.DataFrame]:
        return [["Transfer errors, with each study left out in turn"], in_percent(self), [self.conclusion]]

    def to_dict(self) -> dict[str, Any]:
        tables = {"level": self._level, "summary": self.summary(), "table": self.table}
        return with_version(tables | {"conclusion": self.conclusion, "warnings": self.warnings})


def in_percent(result: TransferError) -> pd.DataFrame:
    """The summary as it is printed."""
    return result.summary().map(lambda share: f"{share:,.0%}" if np.isfinite(share) else "")


@documented
@explains_failures
def transfer_error(fit: Fit, *, level: float = 0.95) -> TransferError:
    """Predict each study's estimates from the other studies, by the model and by the pooled value alone.

    The error is `abs(prediction / estimate - 1)`. Under a link the prediction is the median, and under a transform
    both are on the original scale. An interval is for the reported estimate, and so includes its sampling error.

    Parameters
    ----------
    fit : Fit
        A fit that is not corrected for publication bias, such as one by `fit_reml`, `fit_mom` or `fit_bayes`.

    Returns
    -------
    TransferError
        The errors and the coverage, by row and in summary.

    Examples
    --------
    >>> import bayes2sre as b2
    >>> fit = b2.fit_reml(b2.datasets.load("assink2016"), "~ year")
    >>> b2.transfer_error(fit).summary().index.tolist()
    ['model', 'pooled']
    """
    check_fraction("level", level)
    leave_out = _method_for(fit)
    design, data = fit._internals.design, fit.data
    if len(studies := np.flatnonzero(~lone_studies(design, _FULL_LEVERAGE))) < _MIN_STUDIES:
        raise DataError(f"Transfer errors need at least {_MIN_STUDIES} studies that the others can predict.")
    found, bounds = np.full((2, 2, len(data)), np.nan), np.cumsum([0, *design.sizes])
    with caught_notices() as notices:
        for position in range(1 + design.has_moderators):
            for study, *values in leave_out(studies, pooled=bool(position)):
                found[position:, :, bounds[study] : bounds[study + 1]] = values
    # The two are compared on the rows that both can predict.
    failed = design.in_data_order(np.isnan(found[:, 0]).any(axis=0))
    predictions, below = np.where(failed, np.nan, design.in_data_order(found)).swapaxes(0, 1)
    observed = as_reported(data)[0]
    if transform := transform_of(data):
        observed, predictions = transform.back(observed), transform.back(predictions)
    predictions = np.exp(predictions) if data.link else predictions
    errors = np.abs(predictions - observed) / np.where(observed == 0, np.nan, np.abs(observed))
    covered = np.where(np.isnan(below), np.nan, np.abs(below - 0.5) <= level / 2)
    columns = {"study": np.asarray(data.groups), "observed": observed}
    for suffix, values in {"": predictions, "_error": errors, "_covered": covered}.items():
        columns |= {name + suffix: each for name, each in zip(PREDICTORS, values, strict=True)}
    if failed.any():
        names = quoted(data.groups[failed].unique(), 5)
        text = f"These studies are not scored, since the model cannot be fitted without any one of them: {names}."
        notices.append(InferenceWarning(text))
    if (zero := observed == 0).any():
        notices.append(
            InferenceWarning(f"The estimate in {name_rows(data.rows[zero])} is 0, and so has no percentage error.")
        )
    emit(notices)
    shown = Internals(level=level, data=data)
    return TransferError(pd.DataFrame(columns, data.rows), notices, design.has_moderators, _internals=shown)


def _method_for(fit: Any) -> partial[held_out.HeldOut]:
    """The way to leave studies out of this kind of fit."""
    if not isinstance(fit, Fit):
        raise DataError(f"transfer_error needs a fit, not {type(fit).__name__}.")
    if not fit._internals.design.has_error_terms:
        if isinstance(fit, FrequentistFit) and fit._internals.refit and not fit._internals.corrects:
            return partial(held_out.by_estimator, fit._internals)
        if isinstance(fit, BayesFit) and fit.selection is None and Need.ONE_MODEL not in fit._internals.inference.lacks:
            return partial(held_out.by_posterior, fit)
    raise DataError(
        "Transfer errors set one model against the estimates as they were reported, so they are not for an average or "
        f"a correction for publication bias. Use {call('fit_reml')} or {call('fit_bayes')} with the same moderators."
    )
