"""Matching a table's columns to their roles: the estimate, its precision, the sample size and the study."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from bayes2sre.data.expression_parser import Call, Node, names_in, parse_expression, quote_names
from bayes2sre.errors import DataError
from bayes2sre.text.advice import option
from bayes2sre.text.phrases import quoted, suggest

_CONVENTIONAL = {
    "estimate": {"yi", "y", "estimate", "estimates", "effect", "effectsize", "es", "coef", "coefficient", "te"},
    "se": {"sei", "se", "stderr", "stderror", "standarderror", "standarderrors", "sete"},
    "variance": {"vi", "var", "variance", "samplingvariance"},
    "t": {"tstat", "tstatistic", "tvalue", "tval", "tratio"},
    "lower": {"cilb", "cilower", "cilow", "lowerci", "conflow", "lower"},
    "upper": {"ciub", "ciupper", "cihigh", "upperci", "confhigh", "upper"},
    "p": {"p", "pval", "pvalue", "pvalues"},
    "df": {"df", "dof", "degreesoffreedom"},
    "n": {"n", "ni", "nobs", "obs", "observations", "samplesize"},
    "group": {"study", "studyid", "idstudy", "studyname", "studyyear", "studlab", "paper", "paperid", "cluster"},
}
ROLE_WORDS = {
    "estimate": "estimate",
    "se": "standard error",
    "variance": "variance",
    "t": "t-statistic",
    "lower": "lower limit",
    "upper": "upper limit",
    "p": "p-value",
    "df": "degrees of freedom",
    "n": "sample size",
    "group": "study",
}
PRECISION_FORMS = (("se",), ("variance",), ("t",), ("lower", "upper"), ("p",))
"""The ways to give an estimate's precision, each as the roles that it needs, from the most trusted to the least."""


def form_option(form: tuple[str, ...]) -> str:
    """The option of `read` that names the columns of one of the `PRECISION_FORMS`."""
    return "ci" if form[0] in ("lower", "upper") else form[0]


def fold(name: object) -> str:
    """A name with case, spacing and the encoding of accents taken out."""
    return "".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def _without_punctuation(name: object) -> str:
    return re.sub(r"[\s_.()\-]", "", fold(name))


def matching(name: str, columns: Sequence[str]) -> list[str]:
    """The columns that `name` may mean: exactly, or failing that up to case and spacing."""
    exact = [column for column in columns if column == name]
    wanted = fold(name).replace("_", "")
    return exact or [column for column in columns if fold(column).replace("_", "") == wanted]


def find_column(name: object, columns: Sequence[str], use: str) -> str:
    """The one column that `name` means, or else a DataError that says what it was wanted for (`use`)."""
    found = matching(str(name), columns)
    if not found:
        raise DataError(f"There is no column {str(name)!r} for {use}. {suggest(str(name), columns)}")
    if len(found) > 1:
        raise DataError(duplicate_header_message(str(name), found))
    return found[0]


def duplicate_header_message(name: str, found: Sequence[str]) -> str:
    """The error for a name that fits several columns, with the names that tell them apart."""
    return f"More than one column is called {name!r}. Choose one as {quoted(numbered_duplicates(found) or found)}."


def numbered_duplicates(columns: Sequence[str]) -> dict[str, int]:
    """Names such as `se (2)` for the columns that share a header, with their positions."""
    counts, seen = Counter(columns), Counter[str]()
    names = {}
    for position, name in enumerate(columns):
        seen[name] += 1
        if counts[name] > 1 and (numbered := f"{name} ({seen[name]})") not in counts:
            names[numbered] = position
    return names


def expression_in(text: str, columns: Sequence[str]) -> Node:
    """Parse an expression that may use these columns, even those with spaces in their names."""
    return parse_expression(quote_names(text, columns))


def _is_expression(text: str, columns: Sequence[str]) -> bool:
    """Whether the text is a calculation on these columns, and not itself the name of one."""
    if matching(text, columns):
        return False
    try:
        node = expression_in(text, columns)
    except DataError:
        return False
    return isinstance(node, Call) and bool(names := names_in(node)) and all(matching(name, columns) for name in names)


def conventional(role: str, columns: Iterable[str]) -> list[str]:
    """The columns whose names are customary for a role, such as `sei` for the standard error."""
    return [column for column in columns if _without_punctuation(column) in _CONVENTIONAL[role]]


def metafor_pair(columns: Sequence[str]) -> tuple[str, str] | None:
    """The columns `yi` and `vi`, as `effect_sizes` and metafor's `escalc` write them, if the table has one of each."""
    estimates, variances = matching("yi", columns), matching("vi", columns)
    return (estimates[0], variances[0]) if len(estimates) == len(variances) == 1 else None


@dataclass(frozen=True)
class Request:
    """The columns that the user named, by role."""

    named: dict[str, str]
    ungrouped: bool = False
    """Whether the user said that there is no study column."""
    needs_precision: bool = True
    named_only: bool = False
    """Whether to use the named columns alone, and look for none by its conventional name."""
    keeps_blank_estimates: bool = False
    has_covariance: bool = False
    """Whether a matrix gives the precision, so that a column of errors or variances serves only to check it."""

    @classmethod
    def of(cls, group: str | Literal[False] | None, ci: Sequence[str] | None, **names: str | None) -> Request:
        """The request that the arguments of `read` make."""
        if ci is not None:
            if isinstance(ci, str) or len(ci) != 2:
                raise DataError("ci needs two column names: the lower limit and the upper limit.")
            names |= {"lower": ci[0], "upper": ci[1]}
        names["group"] = None if group is False else group
        if not_names := [
            role for role, name in names.items() if hasattr(name, "__len__") and not isinstance(name, str)
        ]:
            raise DataError(f"{not_names[0]}= takes the name of a column, not its values.")
        return cls({role: str(name) for role, name in names.items() if name is not None}, group is False)

    @property
    def names_precision(self) -> bool:
        """Whether the user named a column that gives the precision."""
        return any(form[0] in self.named for form in PRECISION_FORMS)

    def score(self, cells: Sequence[object]) -> int:
        """How much a row looks like the header: named columns count double, conventional ones once."""
        names = [cell.strip() for cell in cells if isinstance(cell, str) and cell.strip()]
        names += numbered_duplicates(names)
        score = 2 * sum(bool(matching(name, names)) or _is_expression(name, names) for name in self.named.values())
        if self.named_only:
            return score
        open_roles: list[tuple[str, ...]] = [] if "estimate" in self.named else [("estimate",)]
        if self.needs_precision and not self.names_precision:
            open_roles.append(("se", "variance", "t", "lower", "p"))
        if self.finds_group:
            open_roles.append(("group",))
        return score + sum(any(conventional(role, names) for role in roles) for roles in open_roles)

    @property
    def finds_group(self) -> bool:
        """Whether to look for a study column by its conventional name.

        Someone who names the estimate and its precision but no study column has chosen to have none.
        """
        names_both = "estimate" in self.named and self.names_precision
        return not (self.ungrouped or names_both or "group" in self.named)

    def resolve(self, columns: Sequence[str]) -> dict[str, str]:
        """The column or expression for each role: those that were named, and then those with conventional names."""
        known = [*columns, *numbered_duplicates(columns)]
        roles = {}
        for role, name in self.named.items():
            if role != "group" and _is_expression(name, known):
                roles[role] = name.strip()
            else:
                roles[role] = find_column(name, known, f"the {ROLE_WORDS.get(role, role)}")
        if self.named_only:
            return roles
        for name, count in Counter(roles.values()).items():
            if count > 1:
                uses = " and as the ".join(ROLE_WORDS[role] for role in roles if roles[role] == name)
                raise DataError(f"Column {name!r} is given as the {uses}. Name a different column for each.")
        unnamed = [column for column in columns if column not in roles.values()]
        roles |= self._metafor_roles(roles, columns)
        if "estimate" not in roles:
            if conventional("estimate", unnamed):
                roles["estimate"] = _only_candidate("estimate", unnamed)
            elif taken := conventional("estimate", roles.values()):
                raise DataError(
                    f"Column {taken[0]!r} is already used for something else. Name the column of estimates with "
                    f"{option('estimate')}."
                )
            else:
                raise DataError(
                    f"Which column holds the estimates? Name it with {option('estimate')}. "
                    f"The columns are {quoted(columns, 30)}."
                )
        if self.needs_precision and not self.names_precision and "variance" not in roles:
            forms = [("se",), ("variance",)] if self.has_covariance else PRECISION_FORMS
            form = next((form for form in forms if all(conventional(role, unnamed) for role in form)), ())
            if not form and not self.has_covariance:
                raise DataError(
                    f"Which column holds the standard errors? Name it with {option('se')}, or give "
                    f"{option('variance')}, {option('t')}, {option('ci')} or {option('p')} instead. "
                    f"If the table has none, give {option('se', False)}. The columns are {quoted(columns, 30)}."
                )
            roles |= {role: _only_candidate(role, unnamed) for role in form}
        if self.finds_group and conventional("group", unnamed):
            roles["group"] = _only_candidate("group", unnamed)
        return {role: roles[role] for role in ROLE_WORDS if role in roles}

    def _metafor_roles(self, roles: dict[str, str], columns: Sequence[str]) -> dict[str, str]:
        """The roles for `yi` and `vi` as a pair, where other conventional names would leave the choice ambiguous."""
        pair = metafor_pair(columns)
        if pair is None or not self.needs_precision or roles.get("estimate", pair[0]) != pair[0]:
            return {}
        paired = {"estimate": pair[0], "variance": pair[1]}
        if self.names_precision:
            return paired if roles.get("variance") == pair[1] else {}
        unnamed = [column for column in columns if column not in roles.values()]
        ambiguous = any(len(conventional(role, unnamed)) > 1 for role in ("estimate", "se"))
        ambiguous = ambiguous or not conventional("se", unnamed)
        taken = {name for role, name in roles.items() if role != "estimate"}
        return paired if ambiguous and not taken & set(pair) else {}

    def resolution_error(self, columns: Sequence[str]) -> DataError | None:
        """The error that `resolve` would raise for these columns, or None if they meet the request."""
        try:
            self.resolve(columns)
        except DataError as error:
            return error
        return None


def _only_candidate(role: str, columns: Sequence[str]) -> str:
    """The column with a conventional name for a role. It is an error if there are several."""
    found = conventional(role, columns)
    if len(found) > 1:
        names = quoted([name for name in found if found.count(name) == 1] + list(numbered_duplicates(found)))
        raise DataError(f"{names} could each be the {ROLE_WORDS[role]}. Choose with {option(form_option((role,)))}.")
    return found[0]
