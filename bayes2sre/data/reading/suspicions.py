"""Notices about data that can be fitted, but may not be what was meant."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from bayes2sre.core.heaps import heaps
from bayes2sre.data.cells.missing import suspected_codes
from bayes2sre.data.columns import ROLE_WORDS, conventional
from bayes2sre.data.transforms import TRANSFORMS
from bayes2sre.text.advice import call, option
from bayes2sre.text.phrases import name_rows

_STUDY_LIKE = re.compile("stud(y|lab)|author|article|paper|cluster|trial", re.IGNORECASE)
_OUTLIER_SDS = 30
_MIXED_UNITS_RATIO, _MIN_STUDIES_FOR_UNITS = 300, 12
"""Sample sizes would have to differ 90,000-fold to explain this ratio of standard errors."""
_TINY_ERROR_RATIO = 1e-5
# What the words of a column's name say that it holds.
_NAME_PATTERNS = {
    "variance": r"\b(vi?|var|variances?|se ?(2|sq|squared)|(sq|squared?) se)\b",
    "reciprocal of the standard error": r"^(prec(ision)?|inv(erse)? ?se|1 se)$",
    "se": r"\b(sei?|s e|sem|stderr|(std?|standard) ?err(or)?s?)\b",
    "t": r"^[tz]$|\b[tz] ?(stat|statistic|val|value|ratio|score)s?\b",
    "p": r"^p$|\bp ?val(ue)?s?\b",
    "standard deviation of the data": r"^(sdi?|st(d|andard)? ?dev(iation)?)$",
}
_ROOTED = r"\b(sqrt|root)\b"
_RATIO = r"^(a ?|adj(usted)? )?(or|rr|hr)\b|\b(or|rr|hr)$|\b(odds|risk|hazards?|rate) ?ratios?\b|\brelative risks?\b"


def _name_as_words(name: str) -> str:
    """A column's name as lower-case words and numbers, split at punctuation and in camelCase."""
    return " ".join(re.findall(r"[a-z]+|\d+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower().replace("²", "2")))


def _role_suggested_by(name: str) -> str | None:
    """What a column's name says that it holds, as a key of `_NAME_PATTERNS`, or None."""
    words = _name_as_words(name)
    if re.search(r"[a-z] ?/", name, re.IGNORECASE):  # such as b/se
        return None
    suggested = next((role for role, pattern in _NAME_PATTERNS.items() if re.search(pattern, words)), None)
    if suggested == "variance" and (re.search(_ROOTED, words) or re.search(r"^se (?!2|sq)|^(?!sq).*\bse$", words)):
        return "se"
    return suggested or next((role for role in ("se", "variance", "t") if conventional(role, [name])), None)


def overlooked_study_column(frame: pd.DataFrame) -> list[str]:
    """A notice for the first column that looks like a study name, in a table that was read without one."""
    for name, column in frame.items():
        unnamed_text = re.fullmatch(r"column \d+", name) and column.dtype.kind == "O"
        if not (_STUDY_LIKE.search(name) or unnamed_text):
            continue
        if column.dropna().duplicated().any() and set(column.dropna()) - {0, 1}:
            return [
                f"Every row is taken as independent, yet column {name!r} repeats like a study name. If it is one, "
                f"give {option('group', name)}; if not, {option('group', False)} silences this."
            ]
    return []


def about_columns(frame: pd.DataFrame, roles: dict[str, str], ratio: bool, transform: str | None) -> list[str]:
    """Notices of columns that may be of the wrong kind or scale, or hold codes for a missing value."""
    notices = []
    for role in ("se", "variance", "t"):
        if role in roles:
            notices += _wrong_kind_of_precision(frame, roles, role)
    for role, name in roles.items():
        if role not in ("group", "p"):
            notices += suspected_codes(frame[name])
    if ratio:
        return notices + _logged_ratios(roles["estimate"])
    return notices + _unlogged_ratios(frame, roles) + _untransformed(frame[roles["estimate"]], transform)


def _wrong_kind_of_precision(frame: pd.DataFrame, roles: dict[str, str], role: str) -> list[str]:
    """A notice if the column in this role seems to be another quantity, such as variances given as errors."""
    name = roles[role]
    if re.search(r"[*^]|sqrt\(", name):
        return []
    suggested = _role_suggested_by(name)
    reason = "its name says"
    if suggested is None and role != "t":
        # A column that is named like the given role, and is this one's root or square, gives it away.
        implied = frame[name] ** (0.5 if role == "se" else 2)
        for other, column in frame.select_dtypes("number").items():
            named_for_role = _role_suggested_by(str(other)) == role
            if named_for_role and implied.nunique() > 1 and np.allclose(column, implied, rtol=0.02, atol=0):
                suggested = "variance" if role == "se" else "se"
                reason = f"beside {other!r} it looks like a"
    if suggested in (None, role):
        return []
    if suggested in ROLE_WORDS:
        kind, advice = ROLE_WORDS[suggested], f"If so, give {option(suggested, name)} instead."
    else:
        kind, advice = suggested, "Check that it is the right column."
    return [f"Column {name!r} was read as the {ROLE_WORDS[role]}, but {reason} {kind}. {advice}"]


def _untransformed(estimates: pd.Series, transform: str | None) -> list[str]:
    """A notice if `transform` is given for values that look as if they were still on the original scale."""
    name = str(estimates.name)
    if transform == "logit" and len(estimates) >= 5 and estimates.between(0, 1).all():
        evidence, measure = "all lie between 0 and 1, as proportions do", "logit_proportion"
    elif transform == "fisher_z" and re.fullmatch(r"ri?|corr?|correlations?|pearsons? r", _name_as_words(name)):
        evidence, measure = "are named like correlations", "fisher_z"
    else:
        return []
    return [
        f"The estimates in {name!r} {evidence}. {option('transform', transform)} does not transform them: it says that "
        f"they are {TRANSFORMS[transform].analysed_as} already. If they are not, compute {measure!r} with "
        f"{call('effect_sizes')} first."
    ]


def _logged_ratios(name: str) -> list[str]:
    """A notice if a column that is read as ratios is named like a log already."""
    note = (
        f"{name!r} is named like a log already, and {option('ratio', True)} takes its log again. Give the ratio itself."
    )
    return [note] if re.match(r"log|ln", _name_as_words(name)) else []


def about_logs(frame: pd.DataFrame, roles: dict[str, str], y: np.ndarray, se: np.ndarray, declared: bool) -> list[str]:
    """Notices about estimates that are logs, where `declared` says that they were given as natural ones."""
    name, role = roles["estimate"], "se" if "se" in roles else "variance"
    notices = _logged_values(name)
    call = re.match(r"(?:ln|log|log2|log10|log1p)\s*\((.*)\)$", name)
    if not (call or declared):
        return notices
    with np.errstate(all="ignore"):
        logs = np.log(frame.select_dtypes("number"))
    is_named_so = not call and "(" not in name and re.search(r"\blog (10|2)\b", _name_as_words(name))
    has_other_base = any(np.allclose(logs[key] / np.log(base), y, 0, 0.01) for key in logs for base in (2, 10))
    if declared and (is_named_so or (has_other_base and np.ptp(y) > 0.1)):
        notices.append(
            f"{name!r} looks like a log to another base, but {option('transform', 'log')} takes it for a natural "
            "log. If it is not one, multiply it and its errors by the log of that base."
        )
    if roles.get(role) not in frame or re.search(r"[/*]|log|ln", roles[role], re.IGNORECASE):
        return notices
    # An error in the values' units grows in proportion to them, so it varies less once it is divided by them.
    grows = len(y) >= 5 and np.std(np.log(se) - y) < 0.7 * np.std(np.log(se))
    sources = [key for key in logs if np.allclose(logs[key], y, 0, 0.01)]
    value = call[1] if call else next(iter(sources), f"exp({name})" if re.match(r"log|ln", name) else None)
    if value and (grows or _logged_values(name)):
        divisor = (value if re.fullmatch(r"\w+(\(\w+\))?", value) else f"({value})") + (
            "^2" if role == "variance" else ""
        )
        notices.append(
            f"The estimates are logs, but column {roles[role]!r} is used as it stands. If it is in the units of "
            f"{value!r}, the weights are wrong: for natural logs, give {option(role, f'{roles[role]} / {divisor}')}."
        )
    return notices


def _logged_values(name: str) -> list[str]:
    """A notice that points to the link, if the estimate is the log of a column that is not named like a ratio."""
    logged = re.fullmatch(r"(?:log|ln|log2|log10|log1p)\s*\(([^/()]*|[^()]*/[\s\d.e]+)\)", name.strip(), re.IGNORECASE)
    if not logged or re.search(rf"{_RATIO}|\bratios?\b", _name_as_words(logged[1])):
        return []
    return [
        f"The estimates are logs, {name}. If these are values such as money, and not ratios, then significance is "
        "tested against one unit of them, and the pooled figure is the log of a median and not of a mean. Give the "
        f"values and their errors as they are, with {option('link', 'log')}."
    ]


def _unlogged_ratios(frame: pd.DataFrame, roles: dict[str, str]) -> list[str]:
    """A notice if the estimates look like ratios, by their name or their limits, and were not read as such."""
    name = roles["estimate"]
    y = frame[name].to_numpy()
    words = _name_as_words(name)
    if not (y > 0).all():
        return []
    if "lower" in roles and _symmetric_in_logs(y, *(frame[roles[role]].to_numpy() for role in ("lower", "upper"))):
        evidence = "their limits are symmetric in logs, and not around the estimate"
    elif re.search(_RATIO, words) and not re.search(r"\b(log|ln)", words):
        evidence = "they are all positive, and named like one"
    else:
        return []
    return [
        f"The estimates in {name!r} look like ratios that were not logged: {evidence}. They are tested against 0, "
        f"where a ratio's null is 1. If they are ratios, give {option('ratio', True)} to take logs."
    ]


def _symmetric_in_logs(y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> bool:
    """Whether the intervals are centred on the estimates in logs, and not on the original scale.

    Rounding hides a narrow interval's skew in any one row, so this is a regression over all of them.
    """
    if len(y) < 3 or not (lower > 0).all():
        return False
    middle, width = (lower + upper) / 2, upper - lower
    expected, found = (middle - np.sqrt(lower * upper)) / width, (middle - y) / width
    slope = expected @ found / max(expected @ expected, 1e-300)
    scatter = np.sum((found - slope * expected) ** 2) / (len(y) - 1)
    return bool(0.5 < slope < 1.6 and slope**2 * (expected @ expected) > 12 * scatter)


def has_tiny_error(y: np.ndarray, se: np.ndarray) -> np.ndarray:
    """The rows whose standard error is more likely a rounded zero than a measurement."""
    middle, upper = np.quantile(se, [0.5, 0.75], method="lower")  # The median itself may be a rounded zero.
    return (se < _TINY_ERROR_RATIO * max(middle, upper / 4)) | (se < _TINY_ERROR_RATIO**2 * np.abs(y))


def about_units(se: np.ndarray, studies: pd.Index) -> list[str]:
    """A notice if the studies' standard errors span orders of magnitude, as they do when units are mixed."""
    by_study = pd.Series(se).groupby(pd.factorize(studies)[0]).median()
    low, high = np.quantile(by_study, [0.05, 0.95], method="nearest")
    if len(by_study) < _MIN_STUDIES_FOR_UNITS or high < _MIXED_UNITS_RATIO * low:
        return []
    return [
        f"The studies' standard errors span several orders of magnitude, from {low:.2g} to {high:.2g} without the most "
        "extreme. Their units may be mixed, and the studies in the smallest units would then decide the result. If so, "
        f"convert the estimates to partial correlations with {call('effect_sizes')}."
    ]


def about_rows(
    y: np.ndarray, se: np.ndarray, frame: pd.DataFrame, roles: dict[str, str], link: str | None
) -> list[str]:
    """Notices of tiny errors, a heap of z-statistics, a row with most of the weight, outliers, and a doubled table."""
    notices = []
    weights = se**-2.0 / np.sum(se**-2.0)
    if (tiny := has_tiny_error(y, se)).any():
        notices.append(
            f"The standard error in {name_rows(frame.index[tiny])} is tiny (down to {se[tiny].min():.2g}), and may be "
            "a zero with rounding error. Such rows can take nearly all of the weight: correct them, or leave them "
            f"out with {option('where', f'se > {2 * se[tiny].max():.1g}')}."
        )
    found = heaps(y, se)
    if not found and "df" in roles:  # One p-value gives each row another t.
        from scipy.special import ndtri, stdtr

        found = heaps(ndtri(stdtr(frame[roles["df"]].to_numpy(float), -np.abs(y / se))).clip(-40) * se, se)
    for value, rows in found.items():
        notices.append(
            f"The z-statistic is {value:g}, at a threshold of significance, in {name_rows(frame.index[rows])}: more "
            "than chance explains. If these results were rounded, or known only as significant, then this heap is no "
            "evidence of publication bias, and their standard errors may be too large. Find the exact ones "
            "if you can."
        )
    if len(y) < 5:
        return notices
    if weights.max() > 0.5 and not link:  # Under a link, a small value's small error gives it no such weight.
        notices.append(
            f"Row {frame.index[weights.argmax()]} holds {weights.max():.0%} of the inverse-variance weight. Check its "
            f"standard error ({se.min():g}): fixed-effect, PET and PEESE results rest mostly on it."
        )
    distances = np.abs(y - np.median(y))
    if (outliers := distances > _OUTLIER_SDS * np.hypot(1.5 * np.quantile(distances, 0.75), se)).any():
        notices.append(
            f"The estimate in {name_rows(frame.index[outliers])} is very far from the rest, for its standard error. "
            "Check for a change of units, or a code for a missing value such as -999."
        )
    if pd.Series(y).duplicated().mean() >= 0.5 and (repeats := frame.duplicated()).mean() >= 0.5:
        notices.append(
            f"{repeats.sum():,} of the {len(y):,} rows repeat an earlier row exactly. Was the table pasted twice?"
        )
    return notices
