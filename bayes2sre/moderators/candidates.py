"""From a long list of moderators, as tables have them, to a design in which any subset can be fitted."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from bayes2sre.data.formulas.building import build_design, is_mean_alone
from bayes2sre.data.formulas.design import Design, Term, drop_incomplete
from bayes2sre.data.formulas.rank import dependencies
from bayes2sre.data.formulas.terms import Terms
from bayes2sre.data.metadata import MetaData, check_data, study_codes, table_of
from bayes2sre.errors import DataError, DataWarning, InferenceWarning, caught_notices
from bayes2sre.text.advice import option_name
from bayes2sre.text.phrases import listing, quoted

_RARE = 0.03


@dataclass
class Candidates:
    data: MetaData
    always: list[Term]
    optional: list[Term]
    complete_sets: list[list[str]] = field(default_factory=list)
    notices: list[Warning] = field(default_factory=list)

    @classmethod
    def of(cls, data: MetaData, formula: str, always: str | None) -> Candidates:
        check_data(data)
        fixed, listed = _outline(data, "~ 1" if always is None else always), _outline(data, formula)
        # What an interaction that is always in is made of is always in too.
        fixed += [term for term in listed if any(term.factors < other.factors for other in fixed)]
        fixed = list({term.factors: term for term in fixed}.values())
        found = cls(data, fixed, [term for term in listed if term.factors not in {other.factors for other in fixed}])
        found._drop_incomplete()
        found._drop_constant()
        while found.optional and found._drop_one_redundant():
            pass
        if not found.optional:
            reasons = " ".join(map(str, found.notices))
            raise DataError(f"There is no moderator to choose. List some, as in '~ year + method'. {reasons}".strip())
        return found

    @property
    def formula(self) -> str:
        return "~ " + " + ".join(term.quoted for term in (*self.always, *self.optional))

    def _leave_out(self, term: Term, reason: str) -> None:
        gone = [other for other in self.optional if term.factors <= other.factors]
        self.optional = [other for other in self.optional if other not in gone]
        self.notices.append(DataWarning(f"{reason} So {quoted(other.name for other in gone)} is left out."))

    def _columns(self, terms: list[Term]) -> list[str]:
        return sorted({name for term in terms for name in term.sources} - {"se"})

    def _drop_incomplete(self) -> None:
        """Rows go, as in any fit, unless that would be most of them."""
        blank = table_of(self.data).isna()
        blank = blank[~blank[self._columns(self.always)].any(axis=1)]
        while blank[self._columns(self.optional)].any(axis=1).mean() > 0.5:
            counts = blank[self._columns(self.optional)].sum()
            reason = f"{counts.idxmax()!r} has no value in {counts.max():,} of {len(blank):,} rows, too many to drop."
            self._leave_out(next(term for term in self.optional if counts.idxmax() in term.sources), reason)
        self.data = drop_incomplete(self.data, self._columns([*self.always, *self.optional]))

    def _drop_constant(self) -> None:
        for term in self.optional:
            if term in self.optional and any(table_of(self.data)[name].nunique() < 2 for name in self._columns([term])):
                self._leave_out(term, f"{term.name!r} has one value in all the rows that are used.")

    def _drop_one_redundant(self) -> bool:
        with caught_notices():  # The final design gives them.
            design = build_design(self.data, self.formula, checked=False)
        if not (found := dependencies(design.matrix)):
            return False
        last, loads = next(iter(found.items()))
        positions = [position for position in (*np.flatnonzero(loads), last) if position]
        names, columns = [design.names[position] for position in positions], design.matrix[:, positions]
        involved = [term for term in design.term_list if set(term.columns) & set(names)]
        optional = [term for term in involved if term.factors in {other.factors for other in self.optional}]
        if not optional:
            return False  # Building the design refuses that.
        dummies = np.isin(columns, (0, 1)).all() and set(names) <= set(table_of(self.data).columns)
        if dummies and len(names) > 1 and (columns.sum(axis=1) == 1).all():
            counts = dict(zip(names, columns.sum(axis=0), strict=True))
            self.complete_sets.append(names)
            reason = f"{quoted(names, 30)} add up to 1 in every row, and the commonest serves as the reference."
            self._leave_out(max(optional, key=lambda term: counts[term.name]), reason)
        else:
            reason = f"{quoted(names, 30)} {'determine one another' if len(names) > 1 else 'is the same in every row'}."
            self._leave_out(min(reversed(optional), key=lambda term: (-len(term.factors), len(term.columns))), reason)
        return True

    def terms_in(self, design: Design) -> list[Term]:
        return [term for term in design.term_list if term.factors in {other.factors for other in self.optional}]


def _outline(data: MetaData, formula: str) -> list[Term]:
    if not isinstance(formula, str):
        raise DataError(f"The formula and {option_name('always')} must be text such as '~ se', not {formula!r}.")
    if is_mean_alone(formula):
        return []
    if not (terms := Terms(formula, data)).has_intercept:
        raise DataError("Every model in the average has an intercept. Leave the 0 or the -1 out of the formula.")
    return terms.outline()


def rarity_notices(design: Design, terms: list[Term]) -> list[Warning]:
    rare, studies = [], study_codes(design.data)
    for name in (name for term in terms for name in term.columns):
        column = design.matrix[:, design.names.index(name)]
        unusual = column != np.median(column)
        count, lone = int(unusual.sum()), len(np.unique(studies[unusual])) == 1
        if count < _RARE * len(column) or lone:
            rare.append(f"{name!r} ({count} row{'s' * (count > 1)}{', in one study' * (lone and count > 1)})")
    note = f"These moderators are nearly constant, so their results rest on few estimates: {listing(rare)}."
    return [InferenceWarning(note)] if rare else []
