"""Which column plays which part."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from bayes2sre.errors import DataError, listing, quoted, suggest
from bayes2sre.interface import option, option_name

_CONVENTIONAL = {
    "estimate": {"yi", "y", "estimate", "estimates", "effect", "effectsize", "es", "coef", "coefficient", "te"},
    "se": {"sei", "se", "stderr", "stderror", "standarderror", "standarderrors", "sete"},
    "variance": {"vi", "var", "variance", "samplingvariance"},
    "t": {"tstat", "tstatistic", "tvalue", "tval", "tratio"},
    "lower": {"cilb", "cilower", "cilow", "lowerci", "conflow", "lower"},
    "upper": {"ciub", "ciupper", "cihigh", "upperci", "confhigh", "upper"},
    "group": {"study", "studyid", "idstudy", "studyname", "studyyear", "studlab", "paper", "paperid", "cluster"},
}
ROLE_WORDS = {
    "estimate": "estimate",
    "se": "standard error",
    "variance": "variance",
    "t": "t-statistic",
    "lower": "lower limit",
    "upper": "upper limit",
    "group": "study",
}
_PRECISION_FORMS = (("se",), ("variance",), ("t",), ("lower", "upper"))


def fold(name: object) -> str:
    """A name with case, spacing and the encoding of accents taken out."""
    return "".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def _bare(name: object) -> str:
    return re.sub(r"[\s_.()\-]", "", fold(name))


def matching(name: str, columns: Sequence[str]) -> list[str]:
    """The columns that `name` may mean: exactly, or failing that up to case and spacing."""
    exact = [column for column in columns if column == name]
    wanted = fold(name).replace("_", "")
    return exact or [column for column in columns if fold(column).replace("_", "") == wanted]


def find_column(name: object, columns: Sequence[str], use: str) -> str:
    found = matching(str(name), columns)
    if not found:
        raise DataError(f"There is no column {str(name)!r} for {use}. {suggest(str(name), columns)}")
    if len(found) > 1:
        raise DataError(f"More than one column is called {str(name)!r} ({quoted(found)}). Rename all but one.")
    return found[0]


def conventional(role: str, columns: Iterable[str]) -> list[str]:
    return [column for column in columns if _bare(column) in _CONVENTIONAL[role]]


@dataclass(frozen=True)
class Request:
    """The columns that the user named, by role."""

    named: dict[str, str]
    ungrouped: bool = False
    needs_precision: bool = True

    @classmethod
    def of(cls, group: str | Literal[False] | None, ci: Sequence[str] | None, **names: str | None) -> Request:
        if ci is not None:
            if isinstance(ci, str) or len(ci) != 2:
                raise DataError("ci needs two column names: the lower limit and the upper limit.")
            names |= {"lower": ci[0], "upper": ci[1]}
        names["group"] = None if group is False else group
        if odd := [role for role, name in names.items() if hasattr(name, "__len__") and not isinstance(name, str)]:
            raise DataError(f"{odd[0]}= takes the name of a column, not its values.")
        request = cls({role: str(name) for role, name in names.items() if name is not None}, group is False)
        if len(request._named_precisions()) > 1:
            raise DataError(
                f"Give the precision one way only: {listing(map(option_name, ('se', 'variance', 't', 'ci')))}."
            )
        return request

    def _named_precisions(self) -> list[tuple[str, ...]]:
        return [form for form in _PRECISION_FORMS if form[0] in self.named]

    def score(self, cells: Sequence[object]) -> int:
        """How much a row looks like the header: named columns count double, conventional ones once."""
        names = [cell.strip() for cell in cells if isinstance(cell, str) and cell.strip()]
        score = 2 * sum(bool(matching(name, names)) for name in self.named.values())
        open_roles: list[tuple[str, ...]] = [] if "estimate" in self.named else [("estimate",)]
        if not self._named_precisions():
            open_roles.append(("se", "variance", "t", "lower"))
        if self.finds_group:
            open_roles.append(("group",))
        return score + sum(any(conventional(role, names) for role in roles) for roles in open_roles)

    @property
    def finds_group(self) -> bool:
        """Someone who names the estimate and its precision but no study column has chosen to have none."""
        spelled_out = "estimate" in self.named and bool(self._named_precisions())
        return not (self.ungrouped or spelled_out or "group" in self.named)

    def resolve(self, columns: Sequence[str]) -> dict[str, str]:
        roles = {role: find_column(name, columns, f"the {ROLE_WORDS[role]}") for role, name in self.named.items()}
        if len(set(roles.values())) < len(roles):
            raise DataError(f"One column cannot play two parts: {roles}.")
        unnamed = [column for column in columns if column not in roles.values()]
        if "estimate" not in roles:
            if not conventional("estimate", unnamed) and (taken := conventional("estimate", roles.values())):
                raise DataError(f"{taken[0]!r} has another part, so name the estimates with {option('estimate')}.")
            if not conventional("estimate", unnamed):
                raise DataError(
                    f"Which column holds the estimates? Name it with {option('estimate')}. "
                    f"The columns are {quoted(columns, 30)}."
                )
            roles["estimate"] = _sole("estimate", unnamed)
        if self.needs_precision and not self._named_precisions():
            form = next((form for form in _PRECISION_FORMS if all(conventional(role, unnamed) for role in form)), None)
            if form is None:
                raise DataError(
                    f"Which column holds the standard errors? Name it with {option('se')}, or give "
                    f"{option('variance')}, {option('t')} or {option('ci')} instead. "
                    f"The columns are {quoted(columns, 30)}."
                )
            roles |= {role: _sole(role, unnamed) for role in form}
        if self.finds_group and conventional("group", unnamed):
            roles["group"] = _sole("group", unnamed)
        return {role: roles[role] for role in ROLE_WORDS if role in roles}


def _sole(role: str, columns: Sequence[str]) -> str:
    found = conventional(role, columns)
    if len(found) > 1:
        name = "ci" if role in ("lower", "upper") else role
        raise DataError(f"{quoted(found)} could each be the {ROLE_WORDS[role]}. Choose with {option(name)}.")
    return found[0]
