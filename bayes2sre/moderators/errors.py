"""The two models of the errors. Each gives the walk its Gram matrices, and draws its parameters given a subset."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes2sre.bayes.engines.importance.modes import Mode, find_modes, first_guess, log_posterior
from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bayes.model.start import moment_start
from bayes2sre.moderators.space import among

_TRIES, _PROPOSAL_DF = 2, 5


def on_columns(problem: Problem, included: np.ndarray) -> Problem:
    mean = problem.description.mean
    priors = {name: prior for (name, prior), kept in zip(mean.priors.items(), included, strict=True) if kept}
    problem = problem.with_parts(mean=replace(mean, priors=priors, centre=mean.centre[included]))
    return replace(problem, sample=replace(problem.sample, x=problem.sample.x[included]))


def mode_of(problem: Problem) -> Mode:
    problem, start = problem.marginal, moment_start(problem)
    return next(iter(find_modes(problem, start)), None) or first_guess(problem, start)


def _centred_draws(covariances: np.ndarray, included: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    sds = np.sqrt(np.abs(np.diagonal(covariances := among(covariances, included), axis1=-2, axis2=-1)))
    roots = np.linalg.cholesky(covariances / sds[..., None] / sds[..., None, :] + 1e-12 * np.eye(sds.shape[-1]))
    return included * sds * (roots @ rng.standard_normal((*included.shape, 1)))[..., 0]


class ThreeComponentErrors:
    """The variance parameters of every chain, which are updated together, given the coefficients."""

    g = 0.0

    def __init__(self, problem: Problem, fixed: np.ndarray, chains: int, rng: np.random.Generator) -> None:
        sample, self.problem, self.rng = problem.sample, problem, rng
        self.location, self.units = np.transpose([prior.values for prior in problem.description.mean.priors.values()])
        self.columns = np.column_stack([*sample.x, sample.y - sample.fitted(self.location)])
        mode, skipped = mode_of(on_columns(problem, fixed)), int(fixed.sum())
        rest = mode.root[skipped:]
        self.proposal = Mode(mode.centre[skipped:], np.linalg.cholesky(rest @ rest.T))
        self.position = self.proposal.centre + self._steps((chains,))
        start = np.where(fixed, np.cumsum(fixed) - 1, -1)
        self.coefficients = np.tile(np.append(mode.centre[:skipped], 0.0)[start], (chains, 1))
        self.history: list[np.ndarray] = []

    def _steps(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.rng.standard_normal((*shape, len(self.proposal.root))) @ self.proposal.root.T

    def _current(self) -> Draws:
        return self.problem.marginal.constrain(np.hstack([self.coefficients, self.position]))

    def grams(self) -> np.ndarray:
        from bayes2sre.moderators.kernels import whiten

        problem, sample, draws = self.problem, self.problem.sample, self._current()
        draws |= pointwise.sample_study_latents(problem, draws, self.rng) if problem.study_latents else {}
        _, between, within, rho = problem.point(draws).in_full(sample.groups)
        diagonal = within**2 + (1 - sample.groups.spread(rho)) * sample.se**2
        grams, whitened, units = [], np.empty_like(self.columns), np.append(self.units, 1.0)
        for each in zip(diagonal, rho, between**2, strict=True):
            whiten(self.columns, sample.se, sample.groups.bounds, *each, whitened)
            grams.append(whitened.T @ whitened)
        return np.array(grams) * units * units[:, None] + np.diag(np.append(np.ones(len(self.units)), 0.0))

    def draw(self, swept: np.ndarray, included: np.ndarray, tuning: bool) -> Draws:
        standard = included * swept[:, :-1, -1] + _centred_draws(-swept[:, :-1, :-1], included, self.rng)
        self.coefficients = self.location + self.units * standard
        self._move(independent=self.rng.random() < (0.3 if tuning else 0.8))
        if tuning:
            self._adapt()
        return self._current()

    def _move(self, independent: bool) -> None:
        """Choose among the current point and a few others: from the proposal, or around a centre near the point."""
        shape, size = (_TRIES, len(self.position)), len(self.proposal.root)
        if independent:
            radii = np.sqrt(_PROPOSAL_DF / self.rng.chisquare(_PROPOSAL_DF, (*shape, 1)))
            tries = self.proposal.centre + radii * self._steps(shape)
        else:
            tries = self.position + 1.6 / np.sqrt(size) * (self._steps(shape[1:]) + self._steps(shape))
        points = np.concatenate([self.position[None], tries])
        vectors = np.hstack([np.tile(self.coefficients, (len(points), 1)), points.reshape(-1, size)])
        scores = log_posterior(self.problem.marginal, vectors).reshape(points.shape[:2])
        if independent:
            scores += (_PROPOSAL_DF + size) / 2 * np.log1p(self.proposal.squared_distances(points) / _PROPOSAL_DF)
        # Each chain tries to leave for one of the others, which mixes better than choosing among all.
        chains, picked = np.arange(shape[1]), 1 + (scores[1:] + self.rng.gumbel(size=shape)).argmax(axis=0)
        forward = np.logaddexp.reduce(scores[1:], axis=0)
        scores[picked, chains] = -np.inf
        with np.errstate(invalid="ignore"):
            accepted = self.rng.exponential(size=shape[1]) > np.logaddexp.reduce(scores, axis=0) - forward
        self.position = points[picked * accepted, chains]

    def _adapt(self) -> None:
        self.history.append(self.position)
        if len(self.history) % 25 == 0:
            recent, root = np.vstack(self.history[len(self.history) // 2 :]), self.proposal.root
            trust = len(recent) / (len(recent) + 10 * len(root))
            covariance = trust * np.atleast_2d(np.cov(recent.T)) + (1 - trust) * root @ root.T
            self.proposal = Mode(recent.mean(axis=0), np.linalg.cholesky(covariance))


class IndependentErrors:
    """Least squares under Zellner's prior with g = N, and flat priors on the intercept and the log of the sd."""

    def __init__(self, problem: Problem, chains: int, rng: np.random.Generator) -> None:
        columns = np.vstack([problem.sample.x, problem.sample.y])
        self.chains, self.rng, self.g = chains, rng, float(columns.shape[1])
        self.means = np.append(0.0, columns[1:].mean(axis=1))
        self.lengths = np.linalg.norm(columns - self.means[:, None], axis=1)
        unit = (columns - self.means[:, None]) / self.lengths[:, None]
        self.gram, self.units = unit @ unit.T, self.lengths[-1] / self.lengths[:-1]

    def grams(self) -> np.ndarray:
        return np.tile(self.gram, (self.chains, 1, 1))

    def given(self, included: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each subset: its log evidence, sum of squares, coefficients' mean, and their covariance over sigma²."""
        inverse = np.linalg.inv(among(self.gram[:-1, :-1], included)) * included[..., None]
        inverse *= np.append(1.0, np.full(included.shape[-1] - 1, self.g / (1 + self.g)))
        slopes = inverse @ self.gram[:-1, -1]
        left = 1 - slopes @ self.gram[:-1, -1]
        log_evidence = -(included.sum(axis=-1) * np.log1p(self.g) + (self.g - 1) * np.log(left)) / 2
        back = np.diag(1 / self.lengths[:-1])
        back[0] -= self.means[:-1] / self.lengths[:-1]
        mean = self.lengths[-1] * slopes @ back.T + self.means[-1] * np.eye(len(back))[0]
        return log_evidence, left * self.lengths[-1] ** 2, mean, back @ inverse @ back.T

    def draw(self, swept: np.ndarray | None, included: np.ndarray, tuning: bool = False) -> Draws:
        _, squares, mean, covariance = self.given(included)
        sigma = np.sqrt(squares / self.rng.chisquare(self.g - 1, len(squares)))
        coefficients = mean + sigma[:, None] * _centred_draws(covariance, included, self.rng)
        return {"coefficients": coefficients, "sigma_total": sigma}
