"""Sampling the compiled model with nutpie."""

from __future__ import annotations

import ctypes
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from typing import Any

import numpy as np

from bayes2sre.bayes import buffers, compiled
from bayes2sre.bayes.compat import quiet_import
from bayes2sre.bayes.grid import Integrand
from bayes2sre.bayes.inputs import Pilot, model_inputs, pilot_shift
from bayes2sre.bayes.peaks import has_separate_modes, scan_peaks
from bayes2sre.bayes.pointwise import quadrature_error_of
from bayes2sre.bayes.posterior import SampledPosterior, Settings
from bayes2sre.bayes.priors import Prior
from bayes2sre.bayes.problem import Draws, Problem
from bayes2sre.bayes.quadrature import integrate
from bayes2sre.bayes.start import coefficient_posterior, moment_start, within_sd_pilot
from bayes2sre.bayes.widening import widen
from bayes2sre.core.selection import QUADRATURE_TOLERANCE, Point, check_affordable, check_integrable
from bayes2sre.errors import Breakdown, ConvergenceError
from bayes2sre.interface import option

_STATISTICS = {
    "diverging": "diverging", "energy": "energy", "depth": "tree_depth", "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps", "step_size": "step_size", "mean_tree_accept": "acceptance_rate",
}  # fmt: skip
_EFFORTS = (1.0, 2.0, 4.0)


def _start(problem: Problem) -> tuple[Draws, bool]:
    """The moment estimates, unless the posterior has several modes: then the heaviest, and whether another matters.

    Modes are looked for in the nearest model that the exact engine can fit.
    """
    start = moment_start(problem)
    if problem.free:
        return start, False
    normal = tuple(Prior("Normal", prior.location_and_scale()) for prior in problem.coefficient_priors)
    sample = problem.sample.ungrouped() if problem.composite else problem.sample
    plain = replace(problem, sample=sample, coefficient_priors=normal, selection=None, weight_priors=())
    try:
        if len(scan_peaks(plain, Integrand(plain))) < 2:
            return start, False
        grid = integrate(plain)
    except ConvergenceError:
        return start, False
    start |= {axis.name: axis.prior.constrain(free)[0] for axis, free in zip(grid.axes, grid.mode, strict=True)}
    return start | {"coefficients": coefficient_posterior(problem, start)[0]}, has_separate_modes(grid)


class Target:
    """The posterior in the sampler's coordinates, where the start is 0 and the coefficients are decorrelated."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        start, self.separate_modes = _start(problem)
        if problem.selection is not None:
            sigma_eta, sigma_mu, rho = problem.spread(start)
            check_affordable(problem.sample, Point(np.zeros(1), sigma_eta[0], sigma_mu, rho), problem.selection)
        self.pilot: Pilot | None = within_sd_pilot(problem, start) if problem.free else None
        covariance_root = coefficient_posterior(problem, start)[1]
        values = problem.scatter(start, named=False)
        variables = problem.variables(named=False)
        self.centre = problem.unconstrain({v.name: v.prior.inside(values[v.name]) for v in variables})
        slopes = [variable for variable in variables if variable.positions is not None]
        positions = np.concatenate([variable.positions for variable in slopes])  # type: ignore[arg-type]
        parts = np.split(self.centre, np.cumsum([variable.size or 1 for variable in slopes]))
        stretch = np.exp(np.concatenate([v.prior.constrain(part)[1] for v, part in zip(slopes, parts, strict=False)]))
        self.root = covariance_root[positions] / stretch[:, None]
        # A bounded coefficient is on a log scale, where a step of more than 1 is never small.
        bounded = np.concatenate([np.full(v.size or 1, any(v.prior.form[1:])) for v in slopes])
        self.root[bounded] /= np.maximum(1, np.linalg.norm(self.root[bounded], axis=1, keepdims=True))
        even = ("sigma_eta", "sigma_total") if problem.free else ("sigma_eta", "sigma_mu", "sigma_total")
        folds = [variable.name in even and variable.prior.family.startswith("Half") for variable in variables]
        self.folded = np.flatnonzero(np.repeat(folds, [variable.size or 1 for variable in variables]))
        inputs = model_inputs(problem, named=False, pilot=self.pilot)
        self.callbacks = compiled.callbacks(problem, inputs)
        self.buffer = buffers.pack(
            (variable.size or 1 for variable in variables), self.centre, self.root, self.folded, inputs.values()
        )

    def evaluate(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density and its gradient, exactly as the sampler sees them."""
        value, gradient = np.full(1, np.nan), np.full(len(position), np.nan)
        pointers = [array.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for array in (position, gradient, value)]
        self.callbacks[0].ctypes(len(position), *pointers, self.buffer.ctypes.data)
        return float(value[0]), gradient

    def draws_at(self, positions: np.ndarray) -> Draws:
        free, leading = self.centre + positions, len(self.root)
        free[..., :leading] = self.centre[:leading] + positions[..., :leading] @ self.root.T
        free[..., self.folded] = self.centre[self.folded] + np.log(np.abs(1 + positions[..., self.folded] / 2))
        draws = self.problem.gather(self.problem.constrain(free), named=False)
        if self.pilot is not None:
            mean, sd = pilot_shift(np.log(draws["sigma_mu"])[..., None], draws["kappa"][..., None], *self.pilot)
            draws["z"] = (draws["z"] - mean) / sd
        return draws

    def for_nutpie(self) -> Any:
        size = len(self.centre)
        model_type = quiet_import("nutpie.compile_pymc").CompiledPyMCModel
        # The other fields serve `with_data`, and differ between releases of nutpie.
        unused = dict.fromkeys(field.name for field in fields(model_type))
        return replace(
            model_type(**unused),
            compiled_logp_func=self.callbacks[0],
            compiled_expand_func=self.callbacks[1],
            initial_point_func=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
            user_data=self.buffer,
            n_expanded=size,
            shape_info=(["position"], [slice(0, size)], [(size,)]),
            dims={"position": ("entry",)},
            _coords={"entry": [str(index) for index in range(size)]},
            _shapes={"position": (size,)},
            _n_dim=size,
        )


def sample(problem: Problem, settings: Settings) -> SampledPosterior:
    """Sample; if the selection integrals prove inaccurate over the posterior, sample again with more nodes."""
    if problem.selection is not None:
        check_integrable(problem.selection, problem.sample.groups)
    ordered, order = problem.sample.canonical()
    for effort in _EFFORTS:
        target = Target(replace(problem, sample=ordered, effort=effort))
        draws, statistics, seconds = _run(target, settings)
        error = quadrature_error_of(target.problem, draws)
        if error < QUADRATURE_TOLERANCE:
            break
    else:
        raise ConvergenceError(
            f"The selection likelihood cannot be integrated accurately for this data (error {error:.2g} in a study's "
            f"log-likelihood). Use {option('mechanism', 'censor')}, fewer steps, or priors that keep the weights "
            "away from 0."
        )
    if problem.free:
        draws["z"] = draws["z"][..., np.argsort(order)]
    facts = {"sampling_seconds": seconds}
    if problem.selection is not None:
        facts |= {"quadrature_error": error, "effort": effort}
    if target.separate_modes:
        facts["separate_modes"] = 1.0
    if problem.composite:
        draws, facts["widening"] = widen(target.problem, draws)
    return SampledPosterior(draws, statistics, facts)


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


def _run(target: Target, settings: Settings) -> tuple[Draws, Draws, float]:
    nutpie, model = quiet_import("nutpie"), target.for_nutpie()
    began = time.perf_counter()
    try:
        with _deferred_interrupt() as interrupted:
            sampler = nutpie.sample(
                model, draws=settings.draws, tune=settings.tune, chains=settings.chains, cores=settings.cores,
                target_accept=settings.target_accept, seed=settings.random_seed, progress_bar=settings.progressbar,
                return_raw_trace=True, blocking=False,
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
        raise Breakdown("The sampler failed.", guess, "rho" in target.problem.priors) from error
    positions, statistics = trace.get_arrow_trace()  # type: ignore[union-attr]
    seconds = time.perf_counter() - began

    def column(chains: Any, name: str) -> np.ndarray:
        import pyarrow

        arrays = [pyarrow.array(chain.column(name)).slice(settings.tune) for chain in chains]
        return np.array([(a.flatten() if name == "position" else a).to_numpy(zero_copy_only=False) for a in arrays])

    draws = target.draws_at(column(positions, "position").reshape(settings.chains, settings.draws, -1))
    return draws, {ours: column(statistics, theirs) for theirs, ours in _STATISTICS.items()}, seconds
