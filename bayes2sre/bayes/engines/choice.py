"""The list of engines, and the choice among them that the argument `engine` makes."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from bayes2sre.bayes.engines.exact import engine as exact
from bayes2sre.bayes.engines.importance import engine as importance
from bayes2sre.bayes.engines.nuts import engine as nuts
from bayes2sre.bayes.engines.posterior import Engine, Posterior
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.errors import ConvergenceError, UnsuitableEngine, check_choice

_SOLVERS: dict[Engine, Callable[[Problem, Settings], Posterior]] = {
    nuts.NUTS: nuts.solve,
    exact.EXACT: exact.solve,
    importance.IMPORTANCE_SAMPLING: importance.solve,
}
ENGINES = {engine.name: engine for engine in _SOLVERS}
ENGINE_CHOICES = {
    **{name: (name,) for name in ENGINES},
    "auto": ("exact", "nuts"),
    "quick": ("exact", "importance", "nuts"),
}
"""For each value of `engine`, the engines that are tried in turn."""


def solve(problem: Problem, settings: Settings, choice: str) -> Posterior:
    """Compute the posterior with the first of the chosen engines that suits the model and reaches an answer."""
    check_choice("engine", choice, list(ENGINE_CHOICES))
    *earlier, last = (_SOLVERS[ENGINES[name]] for name in ENGINE_CHOICES[choice])
    for solver in earlier:
        with suppress(UnsuitableEngine, ConvergenceError):
            return solver(problem, settings)
    return last(problem, settings)
