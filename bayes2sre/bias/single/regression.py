"""The variants of the funnel's regression: other weights, study effects, and instruments, which may be weak."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from bayes2sre.core.groups import Groups
from bayes2sre.core.robust import SmallSample, scores
from bayes2sre.core.sample import Sample
from bayes2sre.errors import InferenceWarning, check_fraction
from bayes2sre.frequentist.baselines import with_estimated_scale
from bayes2sre.frequentist.result import FrequentistFit
from bayes2sre.frequentist.solution import Solution
from bayes2sre.frequentist.uncertainty import analytic
from bayes2sre.results.printable import jsonable
from bayes2sre.text.docstrings import documented
from bayes2sre.text.rounding import percent, rounder_of

EFFECTS = {"pooled": "", "fixed": "study fixed effects", "between": "between effects, on study means"}
WEIGHTS = {
    "precision": "weights 1 / se²",
    "study": "weights 1 / J, for a study of J estimates",
    "both": "weights 1 / (J se²), for a study of J estimates",
    "none": "no weights",
}
MIN_STRONG_F = 10.0


def within_studies(groups: Groups, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The values less their study's weighted mean."""
    # Subtracting the row with the largest weight first avoids losing digits.
    values = values - groups.spread(values[..., groups.argmin(-weights)])
    return values - groups.spread(groups.sum(values * weights) / groups.sum(weights))


@dataclass(frozen=True)
class FunnelRegression:
    """A funnel regression by least squares or, if the sample has columns `w`, with those as instruments for `x`."""

    effects: str = "pooled"
    weights: str = "precision"

    def units(self, sample: Sample) -> tuple[Sample, np.ndarray]:
        """The observations of the regression, which are the rows or the studies' means, and their weights."""
        groups = sample.groups
        if self.effects == "between":
            y, se, x = (groups.mean(values) for values in (sample.y, sample.se, sample.x))
            w = None if sample.w is None else groups.mean(sample.w)
            own = None if sample.weights is None else groups.mean(sample.weights)
            sample = Sample(y, se, x, Groups.singletons(len(groups)), 0 * sample.rho, w=w, weights=own)
        if sample.weights is not None:
            return sample, sample.weights
        by_study = 1 / sample.groups.sizes[sample.groups.codes] if self.weights in ("study", "both") else 1.0
        return sample, by_study * sample.se ** (-2.0 if self.weights in ("precision", "both") else 0.0)

    def __call__(self, sample: Sample) -> Solution:
        return self.solve(*self.units(sample))

    def solve(self, sample: Sample, weights: np.ndarray) -> Solution:
        """Fit the regression to these observations with these weights.

        Study effects are swept out by instruments that sum to 0 in each study. The intercept is then their mean.
        """
        groups, roots = sample.groups, np.sqrt(weights)
        fixed = self.effects == "fixed"
        instruments = sample.x if sample.w is None else sample.w
        if fixed:
            instruments = np.vstack([instruments[0], within_studies(groups, instruments[1:], weights)])
        basis, triangle = np.linalg.qr((instruments * roots).T)
        if (
            len(triangle) < len(instruments)
            or not (np.abs(np.diag(triangle)) > 1e-11 * np.linalg.norm(triangle, axis=0)).all()
        ):
            raise np.linalg.LinAlgError
        influence = np.linalg.solve(basis.T @ (sample.x * roots).T, basis.T * roots)
        beta = influence @ sample.y
        residuals = sample.y - sample.fitted(beta)
        df = len(residuals) - len(beta)
        if fixed:
            residuals = within_studies(groups, residuals, weights)
            df -= len(groups) - 1
        solution = with_estimated_scale(sample, weights, beta, influence, weights @ residuals**2, np.array(df))
        n_varying = int(np.count_nonzero(groups.sum(np.abs(instruments[1:]).sum(axis=0)))) if fixed else None
        return replace(solution, fitted_to=sample, n_studies_in_slopes=n_varying)


def first_stage_f(sample: Sample, solution: Solution, columns: np.ndarray, vcov: str = "CR1") -> float:
    """The F statistic that these coefficients are all 0, clustered by study. NaN where it does not exist."""
    return analytic(sample, solution, vcov).wald(np.eye(len(sample.x))[columns], solution.beta)["statistic"]


@dataclass(frozen=True)
class AndersonRubin:
    """The Anderson–Rubin test of the pooled mean, which holds however weak the one instrument is.

    Regress y and the funnel term s on the instrument z: let a be the fitted value at the centre, and b the slope. The
    mean is a_y - a_s b_y / b_s, so under the null (a_y - mean) b_s - a_s b_y is 0, and that is nearly normal.
    """

    line: np.ndarray
    """That quantity, as a polynomial in the mean."""
    scores: np.ndarray
    """Each study's contribution to its CR2 error, also as a polynomial in the mean."""
    df: float

    @classmethod
    def of(
        cls, regression: FunnelRegression, sample: Sample, weights: np.ndarray, average: np.ndarray, column: int
    ) -> AndersonRubin:
        """The test for the mean at the design row `average`, where `column` holds the instrumented funnel term."""
        assert sample.w is not None
        reduced = replace(sample, x=sample.w, w=None)
        fit = regression.solve(reduced, weights)
        both = np.array([sample.y, sample.x[column]])
        small = SmallSample.of(reduced.x, fit.influence, fit.working)
        rows = np.array([average, np.eye(len(average))[column]])
        rows[0, column] = np.average(reduced.x[column], weights=weights)
        coefficients = both @ fit.influence.T
        (a_y, b_y), (a_s, b_s) = coefficients @ rows.T
        (of_a_y, of_b_y), (of_a_s, of_b_s) = scores(
            sample.groups, rows @ small.adjusted, both - coefficients @ reduced.x
        )
        constant = b_s * of_a_y + a_y * of_b_s - b_y * of_a_s - a_s * of_b_y
        return cls(
            np.array([a_y * b_s - a_s * b_y, -b_s]), np.array([constant, -of_b_s]), small.degrees_of_freedom(rows[1])
        )

    def accepted(self, level: float) -> list[tuple[float, float]]:
        """The means that the test does not reject, from a quadratic inequality: an interval, two rays, or the line."""
        form = np.outer(self.line, self.line) - stdtrit(self.df, (1 + level) / 2) ** 2 * self.scores @ self.scores.T
        discriminant = form[0, 1] ** 2 - form[0, 0] * form[1, 1]
        if not discriminant >= 0 or not form[1, 1]:
            return [(-np.inf, np.inf)]
        low, high = sorted((-form[0, 1] + sign * np.sqrt(discriminant)) / form[1, 1] for sign in (-1, 1))
        return [(low, high)] if form[1, 1] > 0 else [(-np.inf, low), (high, np.inf)]


class InstrumentedFit(FrequentistFit):
    """A funnel regression whose standard errors are instrumented by sample sizes."""

    _test: AndersonRubin | None = None

    @documented
    def weak_instrument_set(self, level: float = 0.95) -> list[tuple[float, float]]:
        """Find the pooled means that a clustered Anderson–Rubin test accepts, however weak the instrument is.

        Returns
        -------
        list of tuple
            An interval, two rays or the whole line. It is empty if there are several funnel terms, for which it is not
            computed. Under a link it is in the data's units.
        """
        check_fraction("level", level)
        parts = [] if self._test is None else self._test.accepted(level)
        if not self.data.link:
            return parts
        with np.errstate(over="ignore"):
            return [tuple(np.exp(np.add(part, self._internals.smearing.log_factor)).tolist()) for part in parts]

    def _describe_set(self) -> str:
        """The `weak_instrument_set` in words."""
        write = rounder_of(self.pooled(self._level))
        parts = self.weak_instrument_set(self._level)
        if len(parts) == 2:
            return f"any value but those from {write(parts[0][1])} to {write(parts[1][0])}"
        return "any value" if np.isinf(parts[0]).any() else f"{write(parts[0][0])} to {write(parts[0][1])}"

    def _with_instrument(self, strength: float, test: AndersonRubin | None) -> list[Warning]:
        """Record the first stage's F and the Anderson–Rubin test, and warn if the instrument is weak or untested."""
        self._test = test
        self.statistics["first_stage_F"] = strength
        data = self.data
        allowed = (
            f" The Anderson–Rubin test, which allows for that, accepts {self._describe_set()} (95%)." if test else ""
        )
        if np.isnan(self._internals.uncertainty.root).all():
            text = (
                f"There are too few estimates: {data.n_estimates:,}, from {data.n_groups:,} studies, leave the "
                "regression no residual degrees of freedom. It has no standard error, and the strength of the "
                "instrument cannot be judged. More studies are needed."
            )
        elif np.isnan(strength):
            text = (
                f"The first stage leaves no residual variation between the {data.n_groups:,} studies, so it has no "
                "clustered F, and the strength of the instrument cannot be judged."
            )
        elif strength < MIN_STRONG_F:
            text = f"The regression has a weak instrument (F = {strength:.1f}), so the usual interval is too narrow."
            text += allowed
        elif test is not None and not np.isfinite(test.accepted(0.95)).all():
            text = (
                f"The first stage has F = {strength:.1f}, but rests on so few studies that this may still "
                f"be a weak instrument, and the usual interval too narrow.{allowed}"
            )
        else:
            return []
        return [InferenceWarning(text)]

    def _findings(self) -> list[str]:
        if self._test is None:
            return super()._findings()
        return [
            *super()._findings(),
            f"Allowing for a weak instrument ({percent(self._level)}): {self._describe_set()}",
        ]

    def to_dict(self, level: float | None = None) -> dict[str, Any]:
        parts = self.weak_instrument_set(self._level if level is None else level)
        return super().to_dict(level) | jsonable({"weak_instrument_set": parts})
