"""`sampling_covariance`: the covariance of a table's sampling errors, from what its rows have in common."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes2sre.core.groups import Groups
from bayes2sre.data.cells.column_types import tidy_labels
from bayes2sre.data.columns import Request, find_column, matching
from bayes2sre.data.limits import MAX_COVARIANCE_CELLS, check_limit
from bayes2sre.data.metadata import DEFAULT_RHO, check_rho, is_stated
from bayes2sre.data.reading.opening import FileOptions, OpenedTable
from bayes2sre.data.reading.row_checks import RowChecks
from bayes2sre.data.reading.sources import Source
from bayes2sre.errors import DataError, DataWarning, emit
from bayes2sre.text.docstrings import documented
from bayes2sre.text.phrases import name_rows

_ONE_CONTROL = "control"
_TOTALS = ("totals", "control group's totals")


@documented
def sampling_covariance(
    source: Source,
    *,
    group: str,
    variance: str | None = None,
    se: str | None = None,
    rho: float = DEFAULT_RHO,
    kind: str | None = None,
    rho_between: float | None = None,
    shared: str | None = None,
    totals: Sequence[str] | None = None,
    **file_options: Any,
) -> Any:
    """Build the covariance of the sampling errors for `read`: from one correlation, from two, or from shared controls.

    Parameters
    ----------
    source : DataFrame, path or file
        The table, with a row for each estimate.
    group : str
        The column that names each row's study. Different studies are independent.
    variance : str
        The column of sampling variances.
    se : str
        The column of standard errors, in place of `variance`.
    rho : float
        The correlation of two estimates of one study; with `kind`, of two that are of the same kind.
    kind : str
        A column that divides each study's estimates into kinds, such as outcomes or samples.
    rho_between : float
        The correlation of two estimates of one study that are of different kinds.
    shared : str
        For comparisons that share control groups, the column that names each row's control within its study. If the
        table has no column `control`, that word gives each study one control. Other rows are independent.
    totals : pair of str
        With `shared`, the columns of the sizes of the treated group and of the control group.
    **file_options
        The options of `read` for opening a file: `sheet`, `decimal`, `delimiter`, `encoding` and `missing`.

    Returns
    -------
    scipy.sparse.csr_array
        The covariance, in the order of the table's rows. A row without a variance has NaN, and `read` drops it.

    Notes
    -----
    The matrices are those of `vcalc` in metafor (Viechtbauer 2010). Two comparisons with a control of size n₀ have the
    correlation (1/n₀) / √((1/n_a + 1/n₀)(1/n_b + 1/n₀)). That is exact for differences in means with one variance in
    all arms, and an approximation for other measures.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayes2sre as b2
    >>> table = pd.DataFrame({"study": ["a", "a", "b"], "vi": [4.0, 1.0, 1.0]})
    >>> b2.sampling_covariance(table, variance="vi", group="study", rho=0.7).toarray().tolist()
    [[4.0, 1.4, 0.0], [1.4, 1.0, 0.0], [0.0, 0.0, 1.0]]
    """
    if (variance is None) == (se is None):
        raise DataError("Give the column of either variance or se.")
    if (kind is None) != (rho_between is None):
        raise DataError("Give kind and rho_between together: the column of kinds, and the correlation between kinds.")
    if (shared is None) != (totals is None) or (totals is not None and (isinstance(totals, str) or len(totals) != 2)):
        raise DataError(
            "Give shared together with totals, the two columns of the treated and control groups' sizes. If each study "
            "has one control group, give shared='control'."
        )
    if shared is not None and (kind is not None or is_stated(rho)):
        raise DataError("With shared, the correlations follow from the sizes of the groups. Leave out rho and kind.")
    request = Request.of(group, None, se=se, variance=variance, **dict(zip(_TOTALS, totals or (), strict=False)))
    opened = OpenedTable.of(source, replace(request, named_only=True), FileOptions(**file_options))
    table, checks = opened.table, RowChecks(opened.table.index, False, opened.notices)
    numbers = {role: opened.numbers(name, checks, True) for role, name in opened.roles.items() if role != "group"}
    # A variance or an error that is not positive is passed on, for `read` to refuse or to drop.
    variances = numbers["variance"] if se is None else numbers["se"] * np.abs(numbers["se"])
    usable = (variances > 0) & np.isfinite(variances)

    def codes_of(column: str, use: str) -> np.ndarray:
        codes = pd.factorize(tidy_labels(table[find_column(column, list(table), use)]).replace("", np.nan))[0]
        _require(codes >= 0, usable, table.index, f"Column {column!r} is blank")
        return codes

    checks.apply(np.ones(len(table), dtype=bool))
    studies = np.where(usable, codes_of(opened.roles["group"], "the study"), len(table) + np.arange(len(table)))
    groups, order = Groups(np.unique(studies, return_counts=True)[1]), np.argsort(studies, kind="stable")
    check_limit(int(np.sum(groups.sizes**2)), MAX_COVARIANCE_CELLS, "pairs of rows in studies", "Give the fit a rho.")
    left, right = (order[rows] for rows in groups.pairs())
    sds = np.sqrt(np.where(usable, variances, 0))
    if shared is None:
        kinds = studies if kind is None else codes_of(kind, "the kind of estimate")
        between = 0.0 if rho_between is None else check_rho(rho_between, "_between")
        correlations = np.where(kinds[left] == kinds[right], check_rho(rho), between)
        if between > rho:
            opened.notices.append(
                "rho_between is above rho, which errors rarely allow. Check that they are not swapped."
            )
    else:
        is_one = shared == _ONE_CONTROL and not matching(shared, list(table))
        controls, sizes = studies if is_one else codes_of(shared, "the control group"), [numbers[x] for x in _TOTALS]
        _require(np.min(sizes, axis=0) > 0, usable, table.index, "The size of a group is missing or not positive")
        treated, control = np.where(usable, sizes, 1.0)
        shares, is_shared = np.sqrt(treated / (treated + control)), controls[left] == controls[right]
        correlations = is_shared * shares[left] * shares[right]
        if not (is_shared & (left != right)).any():
            opened.notices.append(
                f"No two rows of a study have the same value of {shared!r}, so none shares a control."
            )
        if len(unlike := np.unique(left[is_shared & (control[left] != control[right])])):
            opened.notices.append(
                f"A shared control group has different sizes in {name_rows(table.index[unlike])}. Check that those "
                "rows do share it, and that totals names the treated group first."
            )
    emit(map(DataWarning, opened.notices))
    from scipy.sparse import csr_array

    entries = np.where(left == right, variances[left], correlations * (sds[left] * sds[right]))
    matrix = csr_array((entries, (left, right)), (len(table),) * 2)
    matrix.eliminate_zeros()
    return matrix


def _require(holds: np.ndarray, usable: np.ndarray, rows: pd.Index, problem: str) -> None:
    if (at_fault := usable & ~holds).any():
        raise DataError(f"{problem} in {name_rows(rows[at_fault])}. Fill it in, or remove those rows from the table.")
