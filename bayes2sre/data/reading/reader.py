"""`read`: the one place where data is validated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes2sre.data.cells.column_types import as_labels, is_digits, merged_ids, type_column
from bayes2sre.data.cells.dates import ORDERS, DateStyle
from bayes2sre.data.cells.missing import MissingCodes
from bayes2sre.data.columns import PRECISION_FORMS, Request, conventional
from bayes2sre.data.expressions.filters import matching_rows
from bayes2sre.data.links import with_link
from bayes2sre.data.metadata import MetaData, winsorised, with_notices
from bayes2sre.data.missing_errors import NO_ERRORS, with_imputed_errors
from bayes2sre.data.proportions import undeclared_logits
from bayes2sre.data.reading import suspicions, totals
from bayes2sre.data.reading.opening import FileOptions, OpenedTable
from bayes2sre.data.reading.pairing import Pairing
from bayes2sre.data.reading.precision import Precision, without_bounds
from bayes2sre.data.reading.provenance import (
    carried_transform,
    is_from_effect_sizes,
    recorded_errors_follow,
    recorded_sizes,
)
from bayes2sre.data.reading.row_checks import RowChecks
from bayes2sre.data.reading.sources import Source
from bayes2sre.data.reading.study_names import checked_studies, read_study_names
from bayes2sre.data.transforms import TRANSFORMS
from bayes2sre.errors import DataError, DataWarning, check_choice, check_fraction, emit, no_effect
from bayes2sre.text.advice import option
from bayes2sre.text.docstrings import documented

_COLUMN_ARGUMENTS = ("group", "ci", "estimate", "se", "variance", "t", "p", "df", "n")


@documented
def read(
    source: Source,
    estimate: str | None = None,
    se: str | Literal[False] | None = None,
    group: str | Literal[False] | None = None,
    *,
    variance: str | None = None,
    t: str | None = None,
    ci: Sequence[str] | None = None,
    ci_level: float = 0.95,
    p: str | None = None,
    df: str | None = None,
    n: str | None = None,
    covariance: Any = None,
    impute_se: bool = False,
    ratio: bool = False,
    transform: str | Literal[False] | None = None,
    link: str | None = None,
    winsorise: float | None = None,
    where: str | None = None,
    drop_invalid: bool = False,
    fill_down: bool = False,
    sheet: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    missing: MissingCodes | None = None,
    date_order: str | None = None,
) -> MetaData:
    """Read estimates from a DataFrame, or from a text, spreadsheet, Stata, SPSS, SAS, R or Parquet file.

    Give the precision by `se`, `variance`, `t`, `ci` or `p`. With several, a row uses the first that it has. Any column
    may be an expression, such as `"log(HR)"`, and columns with conventional names need not be named. Rows with a
    missing value are dropped with a notice.

    Parameters
    ----------
    source : DataFrame, path or file
        The table, with a row for each estimate. `"-"` is standard input.
    estimate : str
        The column of estimates.
    se : str or False
        The column of standard errors. False is for a table that has none.
    group : str or False
        The column that names each row's study. False takes every row as independent.
    variance : str
        The column of sampling variances.
    t : str
        The column of t-statistics.
    ci : pair of str
        The columns of lower and upper confidence limits.
    ci_level : float
        The confidence level of those limits.
    p : str
        The column of two-sided p-values.
    df : str
        The column of degrees of freedom for `p` and `ci`, which are otherwise taken from the normal distribution.
    n : str
        The column of sample sizes. The average over bias models and the instrumented corrections use it.
    covariance : matrix or path
        The known covariance of the sampling errors, which takes the place of `rho`. It is dense or sparse, with a row
        and a column for each row of the table, in order and before any are dropped. Its diagonal gives the variances,
        and must agree with any column of them. A file may be delimited text, Matrix Market, `.npy` or a sparse `.npz`.
    impute_se : bool
        Whether to keep the rows that have no standard error, and impute one: c/√n where `n` is known, and otherwise
        the median of the studies' medians. Under a link, what is imputed is the error as a share of the estimate.
    ratio : bool
        Whether the estimates are odds, risk or hazard ratios, which are then analysed in logs.
    transform : {"log", "fisher_z", "logit"} or False
        The scale that the estimates are on already, so that results are also shown on the original one. A frame from
        `effect_sizes` records its own, and False ignores that.
    link : {"log"}
        For positive values whose errors grow with them, such as money values. The true values are then modelled in
        logs, and their mean and median are given in the data's units. An estimate may still be negative.
    winsorise : float
        The quantile in each tail, such as 0.01, at which to clip the estimates and their errors.
    where : str
        A condition that rows must meet, such as `"year >= 2000"`.
    drop_invalid : bool
        Whether to drop rows with impossible values, which are otherwise an error.
    fill_down : bool
        Whether a blank study name takes the one above it.
    sheet : str
        The sheet of a workbook, or the table in an archive or an R workspace. By default it is found by its columns.
    decimal : {".", ","}
        The decimal mark, if the numbers leave it in doubt.
    delimiter : str
        The delimiter of a text file. By default it is detected.
    encoding : str
        The encoding of the file's text. By default it is detected.
    missing : list or mapping
        Codes for a missing value, such as `[-999]`, or by column, such as `{"age": [99]}`.
    date_order : {"dmy", "mdy", "ymd"}
        The order of day, month and year, for dates that leave it in doubt.

    Returns
    -------
    MetaData
        The validated data, which every estimator takes.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayes2sre as b2
    >>> table = pd.DataFrame({"paper": ["a", "a", "b"], "effect": [0.2, 0.3, 0.1], "error": [0.1, 0.1, 0.2]})
    >>> data = b2.read(table, estimate="effect", se="error", group="paper")
    >>> data.n_estimates, data.n_groups
    (3, 2)
    """
    check_fraction("ci_level", ci_level)
    request = Request.of(
        group, ci, estimate=estimate, se=None if se is False else se, variance=variance, t=t, p=p, df=df, n=n
    )
    if covariance is not None and impute_se:
        raise DataError(f"The covariance gives every standard error, so leave out {option('impute_se', True)}.")
    request = replace(request, has_covariance=covariance is not None)
    if se is False:
        if request.names_precision or impute_se:
            raise DataError(
                f"{option('se', False)} is for a table with no standard errors. If some rows have one, leave it out, "
                f"and give {option('impute_se', True)} for the rest."
            )
        request = replace(request, needs_precision=False)
    return _read(**{name: value for name, value in locals().items() if name not in _COLUMN_ARGUMENTS})


def read_with_unreported(source: Source, estimate: str | None, group: str | None, **options: Any) -> MetaData:
    """Read a table that includes unreported estimates: a blank one stays, as NaN, and no precision is read."""
    request = replace(Request.of(group or False, None, estimate=estimate), needs_precision=False)
    return _read(source, replace(request, keeps_blank_estimates=True), **options)


def _read(
    source: Source,
    request: Request,
    ci_level: float = 0.95,
    where: str | None = None,
    drop_invalid: bool = False,
    fill_down: bool = False,
    date_order: str | None = None,
    ratio: bool = False,
    transform: str | Literal[False] | None = None,
    winsorise: float | None = None,
    link: str | None = None,
    impute_se: bool = False,
    covariance: Any = None,
    **file_options: Any,
) -> MetaData:
    """Open the source, compute estimates and standard errors, filter and check the rows, and type the other columns."""
    if date_order is not None:
        check_choice("date_order", date_order, ORDERS)
    if transform is not None and transform is not False:
        check_choice("transform", transform, list(TRANSFORMS))
        if ratio and transform != "log":
            raise DataError(
                f"{option('ratio', True)} takes logs, so it cannot go with {option('transform', transform)}."
            )
    opened = OpenedTable.of(source, request, FileOptions(**file_options))
    if request.needs_precision and any(form[0] in opened.roles for form in PRECISION_FORMS):
        Pairing(opened, request, ci_level, ratio, is_from_effect_sizes(source)).settle()
    as_given = opened.roles
    if transform == "log" and not ratio:
        opened.to_natural_logs()
    cells, roles, style, notices = opened.table, opened.roles, opened.style, opened.notices
    dates = DateStyle.of(cells, date_order)
    if ci_level != 0.95 and "lower" not in roles:
        notices.append(no_effect("ci_level", "it is the level of confidence limits in the table, and none are read"))
    if fill_down and "group" not in roles:
        notices.append(no_effect("fill_down", "there is no study column"))
    if date_order and not dates.orders:
        notices.append(no_effect("date_order", "no column holds dates"))
    if style.decimal and not any(dtype.kind == "O" for dtype in cells.dtypes):
        notices.append(no_effect("decimal", "no number is stored as text"))
    if "df" in roles and not {"p", "lower"} & set(roles):
        notices.append(no_effect("df", "it is for p-values and intervals"))

    checks = RowChecks(cells.index, drop_invalid, notices)
    precision = _read_numbers(opened, checks, ci_level, ratio)
    precision.drops_missing = request.needs_precision and not (impute_se or request.has_covariance)
    y, errors = precision.solve(request.keeps_blank_estimates)
    lacks_errors = not (request.needs_precision or request.keeps_blank_estimates or request.has_covariance)
    if request.has_covariance:
        from bayes2sre.data.reading.covariances import GivenCovariance

        matrix, stated_errors = GivenCovariance.of(covariance, cells.index), errors
        errors = matrix.standard_errors(stated_errors, checks)
    if lacks_errors and link:
        problem = f"Without a standard error, a value must be positive under {option('link', link)}, but is not"
        checks.invalid.append((y <= 0, problem, "Leave the link out, replace each by a small value of your choice"))
    if ratio:
        transform = "log"
    elif transform is None:
        transform = carried_transform(source, roles["estimate"], y, notices)
    known = {roles[role]: pd.Series(values, cells.index) for role, values in precision.numbers.items()}
    if "group" in roles:
        known[roles["group"]] = read_study_names(cells[roles["group"]], fill_down, checks)
    wanted = np.ones(len(cells), dtype=bool)
    if where is not None:
        ready = known | {"se": pd.Series(errors, cells.index)}
        wanted, filter_notices = matching_rows(where, cells, style, dates, ready)
        if not wanted.any():
            raise DataError(" ".join([f"No row meets the filter {where!r}.", *filter_notices]))
        notices += filter_notices
    wanted = totals.without_revman_totals(cells, wanted, notices)
    keep = checks.apply(wanted)
    notices += precision.notices(cells, wanted)

    typed, ids, stored_as_text = {}, {}, []
    marks_numbers = any(dtype.kind == "f" for name, dtype in cells.dtypes.items() if name in style.number_columns)
    for name, column in cells.items():
        if name in known:
            typed[name] = known[name][keep]
            continue
        typed[name], reason = type_column(column[keep], style)
        if reason:
            opened.unusable.setdefault(name, reason)
        if (text := merged_ids(column[keep], typed[name])) is not None:
            ids[name] = text
        if marks_numbers and typed[name].dtype.kind == "f" and is_digits(column[keep]):
            stored_as_text.append(name)
    if "group" in roles:
        groups = checked_studies(typed[roles["group"]], as_labels(cells[roles["group"]][keep]), notices)
        typed[roles["group"]] = pd.Series(groups, cells.index[keep])
    frame, correlations = pd.DataFrame(typed), None
    if request.has_covariance:
        studies = pd.factorize(frame[roles["group"]])[0] if "group" in roles else None
        correlations = matrix.correlations(keep, stated_errors, studies, notices)
    if "group" not in roles and not request.ungrouped:
        notices += suspicions.overlooked_study_column(frame)
    notices += suspicions.about_columns(frame, roles, ratio, transform or None)
    has_error = ~np.isnan(errors[keep])
    given = y[keep][has_error], errors[keep][has_error]
    if not ratio and has_error.any():
        notices += suspicions.about_logs(frame[has_error], as_given, *given, transform == "log")
    if request.needs_precision and has_error.any():
        notices += totals.about_totals(*given, frame[has_error])
    if impute_se:
        notices += _imputation_notices(frame, roles, has_error)
    preparation = precision.preparation(keep) + ([NO_ERRORS] if lacks_errors else [])
    if transform and not ratio:
        preparation.insert(0, TRANSFORMS[transform].description)
    filters = () if where is None else (where,)
    data = MetaData(
        estimates=y[keep],
        standard_errors=np.zeros(keep.sum()) if lacks_errors else errors[keep],
        _table=frame,
        _roles=roles,
        source=opened.source,
        notices=tuple(notices),
        _unusable=opened.unusable,
        _filters=filters,
        _ci_level=ci_level,
        dropped_rows=tuple(cells.index[wanted & ~keep].tolist()),
        _dates=dates,
        ratio=bool(ratio),
        preparation=tuple(preparation),
        transform=transform or None,
        _recorded_sizes=recorded_sizes(source, y[keep], errors[keep]),
        _ids=ids,
        _stored_as_text=tuple(stored_as_text),
        _errors_follow=recorded_errors_follow(source, y[keep]),
        _correlations=correlations,
    )
    if impute_se and not has_error.all():
        data = with_imputed_errors(data, relative=bool(link))
    data = winsorised(data, winsorise)
    emit(DataWarning(notice) for notice in notices)
    if not lacks_errors:
        given = data.estimates[has_error], data.standard_errors[has_error]
        about_rows = suspicions.about_rows(*given, frame[has_error], roles, link)
        about_units = [] if data.transform or link else suspicions.about_units(given[1], data.groups[has_error])
        data = with_notices(data, [*about_rows, *about_units, *undeclared_logits(data)])
    return with_link(data, link)


def _imputation_notices(frame: pd.DataFrame, roles: dict[str, str], has_error: np.ndarray) -> list[str]:
    """A notice if there is nothing to impute, or if sample sizes that would help were not named."""
    if has_error.all():
        return [no_effect("impute_se", "every row has a standard error")]
    if "n" in roles or not (found := conventional("n", frame.columns)):
        return []
    return [f"If column {found[0]!r} holds sample sizes, give {option('n', found[0])} to impute the errors from them."]


def _read_numbers(opened: OpenedTable, checks: RowChecks, ci_level: float, ratio: bool) -> Precision:
    """Parse the column of every role but the study, ready to be turned into estimates and standard errors."""
    bounds: np.ndarray | bool = False
    if (name := opened.roles.get("p")) in opened.table:
        opened.table[name], bounds = without_bounds(opened.table[name])
    numbers = {
        role: opened.numbers(name, checks, brackets=role in ("se", "variance", "t", "p"))
        for role, name in opened.roles.items()
        if role != "group"
    }
    return Precision(numbers, opened.roles, checks, ci_level, ratio, bounds)
