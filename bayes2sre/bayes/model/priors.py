"""Prior distributions, described without PyMC so that the exact engine can use them too."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaln, gammaln, xlog1py, xlogy

from bayes2sre.errors import DataError
from bayes2sre.text.phrases import listing, suggest

_INF = math.inf


@dataclass(frozen=True)
class _Family:
    parameters: tuple[str, ...]
    """Named and ordered as in PyMC and PreliZ."""
    support: tuple[float, float] | None
    """None if the parameters `lower` and `upper` set it."""
    scipy: Callable[..., Any]


_REAL, _POSITIVE = (-_INF, _INF), (0.0, _INF)
_FAMILIES = {
    "Normal": _Family(("mu", "sigma"), _REAL, lambda st, mu, sigma: st.norm(mu, sigma)),
    "StudentT": _Family(("nu", "mu", "sigma"), _REAL, lambda st, nu, mu, sigma: st.t(nu, mu, sigma)),
    "Cauchy": _Family(("alpha", "beta"), _REAL, lambda st, alpha, beta: st.cauchy(alpha, beta)),
    "Laplace": _Family(("mu", "b"), _REAL, lambda st, mu, b: st.laplace(mu, b)),
    "Logistic": _Family(("mu", "s"), _REAL, lambda st, mu, s: st.logistic(mu, s)),
    "HalfNormal": _Family(("sigma",), _POSITIVE, lambda st, sigma: st.halfnorm(0, sigma)),
    "HalfCauchy": _Family(("beta",), _POSITIVE, lambda st, beta: st.halfcauchy(0, beta)),
    "HalfStudentT": _Family(("nu", "sigma"), _POSITIVE, lambda st, nu, sigma: _Folded(st.t(nu, 0, sigma))),
    "Exponential": _Family(("lam",), _POSITIVE, lambda st, lam: st.expon(0, 1 / lam)),
    "Gamma": _Family(("alpha", "beta"), _POSITIVE, lambda st, alpha, beta: st.gamma(alpha, 0, 1 / beta)),
    "InverseGamma": _Family(("alpha", "beta"), _POSITIVE, lambda st, alpha, beta: st.invgamma(alpha, 0, beta)),
    "LogNormal": _Family(("mu", "sigma"), _POSITIVE, lambda st, mu, sigma: st.lognorm(sigma, 0, np.exp(mu))),
    "Weibull": _Family(("alpha", "beta"), _POSITIVE, lambda st, alpha, beta: st.weibull_min(alpha, 0, beta)),
    "Beta": _Family(("alpha", "beta"), (0.0, 1.0), lambda st, alpha, beta: st.beta(alpha, beta)),
    "Uniform": _Family(("lower", "upper"), None, lambda st, lower, upper: st.uniform(lower, upper - lower)),
    "TruncatedNormal": _Family(
        ("mu", "sigma", "lower", "upper"),
        None,
        lambda st, mu, sigma, lower, upper: st.truncnorm((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma),
    ),
}
# For each family, the parameter that carries its width and the power of the width that it is.
_WIDTHS = {
    "Cauchy": ("beta", 1), "Laplace": ("b", 1), "Logistic": ("s", 1), "HalfCauchy": ("beta", 1),
    "Exponential": ("lam", -1), "Gamma": ("beta", -1), "InverseGamma": ("beta", 1), "Weibull": ("beta", 1),
}  # fmt: skip


@dataclass(frozen=True)
class _Folded:
    """The absolute value of a distribution that is symmetric about 0, with the two methods of SciPy's that are used."""

    whole: Any

    def logpdf(self, values: np.ndarray) -> np.ndarray:
        return self.whole.logpdf(values) + math.log(2)

    def ppf(self, probability: np.ndarray) -> np.ndarray:
        return self.whole.ppf((1 + probability) / 2)


@dataclass(frozen=True, eq=False)
class Prior:
    """A family and its parameters, which are arrays when one prior stands for several."""

    family: str
    values: tuple[Any, ...]
    stated: bool = False
    """Whether the user gave it."""

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(zip(_FAMILIES[self.family].parameters, self.values, strict=True))

    @property
    def finite_parameters(self) -> dict[str, Any]:
        return {key: value for key, value in self.parameters.items() if np.isfinite(value).all()}

    def saved(self) -> dict[str, Any]:
        text = f"{self.family}({', '.join(repr(float(number)) for number in self.values)})"
        return {"distribution": text, "stated": self.stated}

    @staticmethod
    def restored(entry: dict[str, Any]) -> Prior:
        return replace(parse_prior(entry["distribution"], "a saved parameter"), stated=entry["stated"])

    @cached_property
    def support(self) -> tuple[Any, Any]:
        return _FAMILIES[self.family].support or (self.parameters["lower"], self.parameters["upper"])

    @cached_property
    def form(self) -> tuple[str, bool, bool]:
        """All that compiled code depends on: the family, and whether its support has a lower and an upper bound."""
        low, high = self.support
        return self.family, bool(np.isfinite(low).all()), bool(np.isfinite(high).all())

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{value:.4g}' for value in self.values)})"

    def _distribution(self) -> Any:
        from scipy import stats

        return _FAMILIES[self.family].scipy(stats, *self.values)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """The log density at values within the support.

        The default families are written out, since scipy.stats takes a second to import.
        """
        if self.family in ("Normal", "HalfNormal"):
            mu, sigma = self.values if self.family == "Normal" else (0.0, *self.values)
            constant = 2 * math.pi if self.family == "Normal" else math.pi / 2
            return -0.5 * (((values - mu) / sigma) ** 2 + math.log(constant)) - np.log(sigma)
        if self.family == "Uniform":
            return np.zeros_like(values) - np.log(self.values[1] - self.values[0])
        with np.errstate(all="ignore"):
            if self.family == "Gamma":
                shape, rate = self.values
                return xlogy(shape - 1, values) - rate * values + shape * np.log(rate) - gammaln(shape)
            if self.family == "HalfCauchy":
                return math.log(2 / math.pi) - np.log(self.values[0] + values**2 / self.values[0])
            if self.family == "Beta":
                up, down = self.values
                return xlogy(up - 1, values) + xlog1py(down - 1, -values) - betaln(up, down)
            return self._distribution().logpdf(values)

    def quantile(self, probability: Any) -> np.ndarray:
        if self.family == "HalfCauchy":
            return self.values[0] * np.tan(np.pi / 2 * probability)
        return self._distribution().ppf(probability)

    def location_and_scale(self) -> tuple[Any, Any]:
        """The mean and sd of the normal distribution that has the same middle 68%."""
        if self.family == "Normal":
            return self.values[0], self.values[1]
        return self.quantile(0.5), (self.quantile(0.8413) - self.quantile(0.1587)) / 2

    def width_on_line(self) -> Any:
        """A rough sd on the unconstrained scale."""
        return 1.0 if any(self.form[1:]) else self.location_and_scale()[1]

    def constrain(self, real: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Map values from the real line to the support, as PyMC does. Also return the log of the Jacobian."""
        (low, high), (_, has_low, has_high) = self.support, self.form
        if has_low and has_high:
            log_up, log_down = -np.logaddexp(0, -real), -np.logaddexp(0, real)
            return low + (high - low) * np.exp(log_up), np.log(high - low) + log_up + log_down
        if has_low or has_high:
            return (low + np.exp(real) if has_low else high - np.exp(real)), real
        return real, np.zeros_like(real)

    def unconstrain(self, values: np.ndarray) -> np.ndarray:
        """Map values from the support to the real line."""
        (low, high), (_, has_low, has_high) = self.support, self.form
        if not (has_low or has_high):
            return values
        if has_low and has_high:
            return np.log(values - low) - np.log(high - values)
        return np.log(values - low if has_low else high - values)

    def inside(self, values: Any) -> np.ndarray:
        """The values, with any that the prior rules out replaced by its median."""
        low, high = self.support
        allowed = (values > low) & (values < high)
        return np.asarray(values) if np.all(allowed) else np.where(allowed, values, self.quantile(0.5))

    def widened(self, factor: float) -> Prior:
        """The same shape, `factor` times as wide. A prior on a fixed range is returned as it is."""
        parameters = self.parameters
        if self.family == "Uniform":
            low, high = self.values
            anchor = low if low >= 0 else (low + high) / 2
            parameters = {name: anchor + factor * (value - anchor) for name, value in parameters.items()}
        elif self.family != "Beta":
            name, power = _WIDTHS.get(self.family, ("sigma", 1))
            parameters[name] = parameters[name] * factor**power
        return Prior(self.family, tuple(parameters.values()), self.stated)


def stack(priors: list[Prior]) -> Prior:
    """Join priors of one form into one prior on a vector."""
    return Prior(priors[0].family, tuple(np.array(column) for column in zip(*(p.values for p in priors), strict=True)))


def parse_prior(given: Any, name: str, upper: float | None = None) -> Prior:
    """Make a prior from a PreliZ distribution, or from text such as `HalfNormal(5)`, which is never evaluated.

    With `upper`, its support must lie between 0 and that.
    """
    if isinstance(given, str):
        family, positional, named = parse_call(given, name)
    elif type(given).__module__.startswith("preliz."):
        family, positional = type(given).__name__, []
        wanted = _FAMILIES[family].parameters if family in _FAMILIES else ()
        named = {key: getattr(given, key, None) for key in wanted}
    else:
        raise DataError(f"The prior for {name} must be text such as 'Normal(0, 1)' or a PreliZ distribution.")
    family = next((known for known in _FAMILIES if known.casefold() == family.casefold()), family)
    if family not in _FAMILIES:
        raise DataError(f"The prior for {name} has an unknown family, {family!r}. {suggest(family, _FAMILIES)}")

    keys = _FAMILIES[family].parameters
    defaults = {"lower": -_INF, "upper": _INF} if family == "TruncatedNormal" else {}
    values = defaults | dict(zip(keys, positional, strict=False)) | named
    usage = f"The prior for {name} must be {family}({listing(keys)}), with a number for each; got {given!r}."
    if len(positional) > len(keys) or set(values) != set(keys) or set(named) & set(keys[: len(positional)]):
        raise DataError(usage)
    try:
        numbers = {key: float(values[key]) for key in keys}
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(usage) from error
    for key, value in numbers.items():
        located = key in ("mu", "lower", "upper") or (family, key) == ("Cauchy", "alpha")
        if not (abs(value) < 1e100 or value == defaults.get(key)) or not (located or value > 1e-100):
            raise DataError(f"In the prior for {name}, {key} must be {'finite' if located else 'positive and finite'}.")
    if numbers.get("lower", 0) >= numbers.get("upper", 1):
        raise DataError(f"In the prior for {name}, lower must be below upper.")
    prior = Prior(family, tuple(numbers.values()), stated=True)
    if upper is not None and (prior.support[0] < 0 or prior.support[1] > upper):
        span, example = ("values from 0 to 1", "Beta(2, 2)") if upper == 1 else ("positive values", "HalfNormal(1)")
        raise DataError(f"The prior for {name}, {prior}, must allow only {span}, as {example} does.")
    return prior


def parse_call(text: str, name: str) -> tuple[str, list[Any], dict[str, Any]]:
    """Split text such as `Normal(0, sigma=1)` into the name, the positional numbers and the named ones."""

    def literal(node: ast.expr) -> Any:
        source = ast.unparse(node)
        return float(source) if source in ("inf", "-inf") else ast.literal_eval(node)

    try:
        call = ast.parse(text.strip() if len(text) < 1000 else "", mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            raise ValueError(text)
        named = {str(option.arg): literal(option.value) for option in call.keywords}
        return call.func.id, [literal(argument) for argument in call.args], named
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        raise DataError(
            f"Cannot understand the prior {text!r} for {name}. "
            "Write a family with plain numbers, as in 'HalfNormal(5)'."
        ) from error
