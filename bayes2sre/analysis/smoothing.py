"""The guard on Pareto smoothing, which fits a tail to the largest importance weights and so needs enough draws."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from bayes2sre.bayes.fit.result import BayesFit
from bayes2sre.errors import Bayes2SREError, DataError
from bayes2sre.text.advice import option

_MIN_DRAWS = 25
"""ArviZ fits the tail to a fifth of the draws, and needs five there."""


def _n_draws(fit: BayesFit) -> int:
    return int(fit._internals.inference.log_likelihood[..., 0].size)


def _advice(fit: BayesFit) -> str:
    more = max(1000, 2 * fit._internals.inference.settings.draws)
    return f"Fit it again with more draws, such as {option('draws', more)}."


def check_enough_draws(fit: BayesFit, analysis: str) -> None:
    """Refuse a fit with too few draws to smooth. `analysis` is the subject of the message."""
    if (count := _n_draws(fit)) < _MIN_DRAWS:
        raise DataError(
            f"{analysis} needs at least {_MIN_DRAWS} posterior draws for Pareto smoothing, and this fit has "
            f"{count}. {_advice(fit)}"
        )


@contextmanager
def asking_for_draws(fit: BayesFit, analysis: str) -> Iterator[None]:
    """Turn ArviZ's refusal to smooth a fit's draws, which are too few or repeat one value, into advice."""
    try:
        yield
    except Bayes2SREError:
        raise
    except ValueError as error:
        check_enough_draws(fit, analysis)
        raise DataError(
            f"{analysis} could not smooth the weights of this fit's {_n_draws(fit):,} posterior draws "
            f"(ArviZ says: {error}). {_advice(fit)}"
        ) from error
