"""Sampling the compiled model with nutpie."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from typing import Any

import numpy as np

from bayes2sre.bayes.engines.nuts.coordinates import Target, find_start
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.engines.widening import widen
from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.bayes.model.pointwise import quadrature_error_of
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bayes.pymc.compat import quiet_import
from bayes2sre.core.likelihood import check_integrable
from bayes2sre.errors import Breakdown, ConvergenceError
from bayes2sre.text.advice import option

_STATISTICS = {
    "diverging": "diverging", "energy": "energy", "depth": "tree_depth", "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps", "step_size": "step_size", "mean_tree_accept": "acceptance_rate",
}  # fmt: skip
"""ArviZ's name for each of nutpie's statistics."""
_EFFORTS = (1.0, 2.0, 4.0)
"""The multiples of the usual number of quadrature nodes that are tried in turn."""
_DEPTH, _WHITENED_DEPTH = 10, 7
"""The largest tree depths. A posterior that is whitened at its mode needs 3 or 4, unless something is wrong with it."""


def sample(problem: Problem, settings: Settings) -> tuple[Draws, Draws, dict[str, float]]:
    """Run the chains, and return their draws, their statistics and the facts of the run.

    If the likelihood's integrals prove inaccurate over the posterior, the chains are run again with more nodes.

    Study-level latent variables can have several modes, between which chains get stuck. So they are integrated out, and
    left out of the draws, except under selection, where that would cost too much.
    """
    if problem.steps is None:
        problem = problem.marginal
    else:
        check_integrable(problem.steps, problem.sample.groups)
    ordered = problem.canonical().with_parts(mean=problem.description.mean.anonymous())
    start = find_start(ordered)
    for effort in _EFFORTS if problem.steps else _EFFORTS[:2]:
        target = Target(replace(ordered, effort=effort), start)
        draws, statistics, seconds = _run(target, settings, _WHITENED_DEPTH if start.root is not None else _DEPTH)
        error, is_accurate = quadrature_error_of(target.problem, draws)
        if is_accurate:
            break
    if not is_accurate and problem.steps is not None:
        raise ConvergenceError(
            f"The selection likelihood cannot be integrated accurately for these data (error {error:.2g} in a study's "
            f"log-likelihood). Use {option('mechanism', 'censor')}, fewer steps, or priors that keep the weights "
            "away from 0."
        )
    orders = dict(zip(("group", "row"), problem.sample.canonical_order, strict=True))
    draws |= {v.name: draws[v.name][..., np.argsort(orders[str(v.dim)])] for v in problem.variables if v.by_study}
    facts = {"sampling_seconds": seconds}
    if problem.steps is not None or problem.study_latents:
        facts |= {"quadrature_error": error, "effort": effort}
    if not is_accurate:
        facts["inexact"] = 1.0
    if start.separate_modes:
        facts["separate_modes"] = 1.0
    if problem.composite:
        widened, facts["widening"] = widen(target.problem.marginal, draws)
        draws |= widened
    return draws, statistics, facts


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Hold Ctrl-C back until the chains have stopped.

    Left to itself, nutpie returns a short trace as if it were whole, and an interrupt while it starts up leaves
    threads running on freed memory.
    """
    interrupted = threading.Event()
    catches = threading.current_thread() is threading.main_thread() and callable(signal.getsignal(signal.SIGINT))
    previous = signal.signal(signal.SIGINT, lambda *_: interrupted.set()) if catches else None
    try:
        yield interrupted
    finally:
        if catches:
            signal.signal(signal.SIGINT, previous)
    if interrupted.is_set():
        raise KeyboardInterrupt


def _for_nutpie(target: Target) -> Any:
    """Wrap the compiled callbacks as the model object that nutpie expects."""
    size = len(target.centre)
    model_type = quiet_import("nutpie.compile_pymc").CompiledPyMCModel
    # The other fields serve `with_data`, and differ between releases of nutpie.
    unused = dict.fromkeys(field.name for field in fields(model_type))
    return replace(
        model_type(**unused),
        compiled_logp_func=target.callbacks[0],
        compiled_expand_func=target.callbacks[1],
        initial_point_func=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
        user_data=target.buffer,
        n_expanded=size,
        shape_info=(["position"], [slice(0, size)], [(size,)]),
        dims={"position": ("entry",)},
        _coords={"entry": [str(index) for index in range(size)]},
        _shapes={"position": (size,)},
        _n_dim=size,
    )


def _run(target: Target, settings: Settings, depth: int) -> tuple[Draws, Draws, float]:
    """Run nutpie once, and return the draws, the sampler's statistics and the seconds that it took."""
    nutpie, model = quiet_import("nutpie"), _for_nutpie(target)
    began = time.perf_counter()
    try:
        with _deferred_interrupt() as interrupted:
            sampler = nutpie.sample(
                model, draws=settings.draws, tune=settings.tune, chains=settings.chains, cores=settings.cores,
                target_accept=settings.target_accept, seed=settings.random_seed, progress_bar=settings.progressbar,
                return_raw_trace=True, blocking=False, maxdepth=depth,
            )  # fmt: skip
            trace = None
            while trace is None and not interrupted.is_set():
                with suppress(TimeoutError):
                    trace = sampler.wait(timeout=0.1)
            if trace is None:
                sampler.cancel()
    except RuntimeError as error:
        reason = str(error).splitlines()[0]
        guess = f"Check that the priors suit the data's units. ({reason})"
        raise Breakdown("The sampler failed.", guess, target.problem.description.estimates_rho) from error
    positions, statistics = trace.get_arrow_trace()  # type: ignore[union-attr]
    seconds = time.perf_counter() - began

    def column(chains: Any, name: str) -> np.ndarray:
        import pyarrow

        arrays = [pyarrow.array(chain.column(name)).slice(settings.tune) for chain in chains]
        return np.array([(a.flatten() if name == "position" else a).to_numpy(zero_copy_only=False) for a in arrays])

    draws = target.draws_at(column(positions, "position").reshape(settings.chains, settings.draws, -1))
    return draws, {ours: column(statistics, theirs) for theirs, ours in _STATISTICS.items()}, seconds
