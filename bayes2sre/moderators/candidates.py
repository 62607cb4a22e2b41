"""The candidate moderators: a long list from an untidy table becomes terms of which any subset can be fitted."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from bayes2sre.data.formulas.building import build_design, is_mean_alone
from bayes2sre.data.formulas.design import Design, Term, drop_incomplete
from bayes2sre.data.formulas.rank import dependencies
from bayes2sre.data.metadata import MetaData, check_data
from bayes2sre.errors import DataError, DataWarning, InferenceWarning, caught_notices
from bayes2sre.text.advice import option_name
from bayes2sre.text.phrases import counted, listing, quoted

_MIN_SHARE_DIFFERENT = 0.03
"""A moderator counts as nearly constant if a smaller share of the rows differs from its median."""


@dataclass
class Candidates:
    """The terms that are `always` in the model, the `optional` ones, and the rows on which all of them have values."""

    data: MetaData
    always: list[Term]
    optional: list[Term]
    complete_sets: list[list[str]] = field(default_factory=list)
    """The sets of dummy columns that add up to 1 in every row, each with the one that became the reference."""
    notices: list[Warning] = field(default_factory=list)

    @classmethod
    def of(cls, data: MetaData, formula: str, always: str | None) -> Candidates:
        """Collect the terms of both formulas, leaving out with a warning any candidate that cannot be fitted."""
        check_data(data)
        fixed = _terms_of(data, "~ 1" if always is None else always)
        listed = _terms_of(data, formula)
        if any(term.is_offset for term in (*fixed, *listed)):
            raise DataError("The average over subsets of moderators takes no offset. Give its variable as a moderator.")
        # An interaction that is in every model brings its lower-order terms with it.
        fixed += [term for term in listed if any(term.factors < other.factors for other in fixed)]
        fixed = list({term.factors: term for term in fixed}.values())
        found = cls(data, fixed, [term for term in listed if term.factors not in {other.factors for other in fixed}])
        found._drop_incomplete()
        found._drop_constant()
        while found.optional and found._drop_one_redundant():
            pass
        if not found.optional:
            reasons = " ".join(map(str, found.notices))
            advice = 'List the candidates in the formula, as in "~ year + method".'
            raise DataError(f"There is no moderator to choose. {advice} {reasons}".strip())
        return found

    @property
    def formula(self) -> str:
        """The formula of the model that has every term."""
        return "~ " + " + ".join(term.quoted for term in (*self.always, *self.optional))

    def _leave_out(self, term: Term, reason: str) -> None:
        """Remove a candidate and the interactions that contain it, with a warning that gives the reason."""
        gone = [other for other in self.optional if term.factors <= other.factors]
        self.optional = [other for other in self.optional if other not in gone]
        verb = "is" if len(gone) == 1 else "are"
        self.notices.append(DataWarning(f"{reason} So {quoted(other.name for other in gone)} {verb} left out."))

    def _columns(self, terms: list[Term]) -> list[str]:
        """The columns of the table that these terms use, apart from the standard error."""
        return sorted({name for term in terms for name in term.sources} - {"se"})

    def _drop_incomplete(self) -> None:
        """Drop the rows with missing values, as any fit does.

        While that would lose more than half the rows, the candidate with the most missing values is left out instead.
        """
        blank = self.data._internals.table.isna()
        blank = blank[~blank[self._columns(self.always)].any(axis=1)]
        while blank[self._columns(self.optional)].any(axis=1).mean() > 0.5:
            counts = blank[self._columns(self.optional)].sum()
            reason = f"{counts.idxmax()!r} has no value in {counts.max():,} of {len(blank):,} rows, too many to drop."
            self._leave_out(next(term for term in self.optional if counts.idxmax() in term.sources), reason)
        self.data = drop_incomplete(self.data, self._columns([*self.always, *self.optional]))

    def _drop_constant(self) -> None:
        """Leave out the candidates that use a column with only one value."""
        for term in self.optional:
            if term in self.optional and any(
                self.data._internals.table[name].nunique() < 2 for name in self._columns([term])
            ):
                self._leave_out(term, f"{term.name!r} has one value in all the rows that are used.")

    def _drop_one_redundant(self) -> bool:
        """Leave out one candidate that is perfectly collinear with other terms, and return whether there was one."""
        with caught_notices():  # Building the final design gives the same warnings.
            design = build_design(self.data, self.formula, checked=False)
        if not (found := dependencies(design.matrix)):
            return False
        last, loadings = next(iter(found.items()))
        positions = [position for position in (*np.flatnonzero(loadings), last) if position]
        names = [design.names[position] for position in positions]
        columns = design.matrix[:, positions]
        optional = [term for term in self.terms_in(design) if set(term.columns) & set(names)]
        if not optional:
            return False  # The terms that are in every model are collinear, which the final design reports.
        dummies = np.isin(columns, (0, 1)).all() and set(names) <= set(self.data._internals.table.columns)
        if dummies and len(names) > 1 and (columns.sum(axis=1) == 1).all():
            counts = dict(zip(names, columns.sum(axis=0), strict=True))
            self.complete_sets.append(names)
            reason = f"{quoted(names, 30)} add up to 1 in every row, and the most common is the reference category."
            self._leave_out(max(optional, key=lambda term: counts[term.name]), reason)
        else:
            fault = "are perfectly collinear" if len(names) > 1 else "is the same in every row"
            reason = f"{quoted(names, 30)} {fault}."
            # The highest interaction goes first, then the term with the fewest columns, then the last one listed.
            self._leave_out(min(reversed(optional), key=lambda term: (-len(term.factors), len(term.columns))), reason)
        return True

    def terms_in(self, design: Design) -> list[Term]:
        """The candidates as terms of a design, where they have their columns."""
        return [term for term in design.term_list if term.factors in {other.factors for other in self.optional}]


def _terms_of(data: MetaData, formula: str) -> list[Term]:
    """Parse a formula into its terms, without the intercept and without building their columns."""
    if not isinstance(formula, str):
        raise DataError(f'The formula and {option_name("always")} must be text such as "~ se", not {formula!r}.')
    if is_mean_alone(formula):
        return []
    from bayes2sre.data.formulas.terms import Terms  # It imports formulaic, which is slow.

    if not (terms := Terms(formula, data)).has_intercept:
        raise DataError("Every model in the average has an intercept. Leave the 0 or the -1 out of the formula.")
    return terms.outline()


def rarity_notices(design: Design, terms: list[Term]) -> list[Warning]:
    """Warn of the candidates that differ from their usual value in only a few rows, or in only one study."""
    rare = []
    studies = design.data._internals.study_codes
    for name in (name for term in terms for name in term.columns):
        column = design.matrix[:, design.names.index(name)]
        unusual = column != np.median(column)
        count = int(unusual.sum())
        in_one_study = len(np.unique(studies[unusual])) == 1
        if count < _MIN_SHARE_DIFFERENT * len(column) or in_one_study:
            where = ", in one study" if in_one_study and count > 1 else ""
            rare.append(f"{name!r} ({counted(count, 'row')}{where})")
    note = f"These moderators are nearly constant, so their results rest on few estimates: {listing(rare)}."
    return [InferenceWarning(note)] if rare else []
