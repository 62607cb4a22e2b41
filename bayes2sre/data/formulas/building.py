"""Applying one formula, or several, to data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes2sre.data.formulas.design import INTERCEPT, Design, Term, drop_incomplete
from bayes2sre.data.formulas.rank import check_rank
from bayes2sre.data.metadata import MetaData, check_data, with_notices, with_text_ids
from bayes2sre.data.missing_errors import require_errors, with_own_errors
from bayes2sre.errors import DataError
from bayes2sre.text.advice import call, option
from bayes2sre.text.phrases import counted


def is_mean_alone(formula: str) -> bool:
    """Whether a formula has an intercept and nothing else."""
    return formula.replace(" ", "") in ("~1", "1")


def build_design(
    data: MetaData,
    formula: str,
    checked: bool = True,
    exact_errors_only: bool = False,
    *,
    takes_offsets: bool = False,
    is_scale: bool = False,
) -> Design:
    """Apply a formula to the rows that have a value for each of its moderators.

    `checked` refuses a design that cannot be fitted. With `exact_errors_only`, a rounded or winsorised copy of the
    standard error or variance is an ordinary moderator. A term in the standard error measures selection, and so needs
    errors that were reported, unless the formula `is_scale`.
    """
    check_data(data)
    if not isinstance(formula, str):
        raise DataError(f"The formula must be text such as '~ 1' or '~ year', not {formula!r}.")
    if is_mean_alone(formula):
        # Importing formulaic takes longer than most fits.
        design = Design(data, "~ 1", (INTERCEPT,), np.ones((len(data), 1)))
    else:
        from bayes2sre.data.formulas.terms import Terms

        terms = Terms(formula, data, exact_errors_only)
        if checked and None in terms.columns.values():
            require_errors(data, "A term in se")
            if data.imputed.any() and not is_scale:
                return build_design(with_own_errors(data), formula, takes_offsets=takes_offsets)
        # Which columns are the standard error is judged on the rows that are fitted, as it is when a fit is loaded.
        while len(complete := drop_incomplete(data, terms.columns.values())) < len(data):
            data = complete
            terms = Terms(formula, data, exact_errors_only)
        data = _with_text_columns(data, terms.outline())
        names, matrix = terms.fit(data)
        data = with_notices(data, terms.notices)
        design = Design(data, formula.strip(), names, matrix, terms)
    if not checked:
        return design
    if design.offsets and not takes_offsets:
        raise DataError(
            f"{'A formula for a variance' if is_scale else 'This method'} takes no offset. The main formula of "
            f"{call('fit_reml')} or {call('fit_bayes')} can have one."
        )
    if data.n_groups < 2:
        raise DataError(
            f"There is only one group ({data.groups[0]}), so variation between studies cannot be estimated. "
            "At least two are needed: check the study column and any filter."
        )
    if len(data) <= (count := len(design.estimated)):
        raise DataError(
            f"{counted(len(data), 'estimate')} cannot support {counted(count, 'coefficient')}: "
            "there must be more estimates than coefficients. Use fewer moderators, or more data."
        )
    if design.has_moderators:
        check_rank(design.matrix[:, :count], design.estimated)
    if data.link and not np.allclose(design.matrix @ design.constant, 1):
        raise DataError(
            f"Under {option('link', data.link)} the formula needs an intercept, or a coefficient for each category. "
            "Without one, the results would depend on the units of the values."
        )
    return design


def _with_text_columns(data: MetaData, terms: Sequence[Term]) -> MetaData:
    """The data with the text ids in C(...) kept apart, and notices of other text that is fitted as numbers."""
    numbers = {name for term in terms for name in term.sources - term.categories}
    categories = {name for term in terms for name in term.categories} - numbers
    data = with_text_ids(data, [name for name in data._stored_as_text if name in categories])
    notices = [
        f"Column {name!r} has values such as 1.1 and 1.10 that are one number, and so one category. If they are "
        "different ids, put a letter before each."
        for name in data._ids
        if name in categories
    ]
    notices += [
        f"Column {name!r} is stored as text, but holds digits and is fitted as a number. For categories, as R would "
        f"fit, write C({name})."
        for name in data._stored_as_text
        if name in numbers and data._table[name].dtype.kind == "f"
    ]
    return with_notices(data, notices)


def build_designs(data: MetaData, formulas: Sequence[str]) -> tuple[Design, list[Design]]:
    """Return one design with the columns of all the formulas, and a design for each, on the rows that all can use."""
    for formula in formulas:
        data = build_design(data, formula).data
    designs = [build_design(data, formula) for formula in formulas]
    names = list(dict.fromkeys(name for design in designs for name in design.names))
    terms = _JoinedTerms(designs, tuple(sorted(names, key=lambda name: name != INTERCEPT)))
    matrix = terms.join([design.matrix for design in designs])
    return Design(data, " | ".join(formulas), terms.names, matrix, terms), designs


@dataclass(frozen=True)
class _JoinedTerms:
    """The `RowMaker` of a design that has the columns of several others."""

    designs: list[Design]
    names: tuple[str, ...]

    @property
    def columns(self) -> dict[str, str | None]:
        return {name: used for design in self.designs if design.terms for name, used in design.terms.columns.items()}

    @property
    def listed(self) -> list[Term]:
        return [term for design in self.designs for term in design.term_list]

    def join(self, matrices: list[np.ndarray]) -> np.ndarray:
        """Merge one matrix for each design into one with the columns in `names`."""
        pairs = zip(self.designs, matrices, strict=True)
        columns = {name: matrix[:, index] for design, matrix in pairs for index, name in enumerate(design.names)}
        return np.column_stack([columns[name] for name in self.names])

    def apply(self, new: pd.DataFrame) -> np.ndarray:
        return self.join([design.rows_for(new)[0] for design in self.designs])

    def at_zero_se(self, data: MetaData) -> np.ndarray | None:
        if all(design._at_zero_se is None for design in self.designs):
            return None
        return self.join(
            [design.matrix if design._at_zero_se is None else design._at_zero_se for design in self.designs]
        )
