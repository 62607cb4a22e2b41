"""The two models of the errors, for the Gibbs sampler over subsets.

Each supplies the Gram matrices on which `kernels.walk` updates the subsets, and then draws its own parameters given
those subsets.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes2sre.bayes.engines.importance.modes import Mode, find_modes, first_guess, log_posterior
from bayes2sre.bayes.model import pointwise
from bayes2sre.bayes.model.parts.part import Draws
from bayes2sre.bayes.model.problem import Problem
from bayes2sre.bayes.model.start import moment_start
from bayes2sre.moderators.space import restricted_to

_TRIES = 2
"""The number of proposals in each multiple-try Metropolis step."""
_PROPOSAL_DF = 5
"""The degrees of freedom of the t distribution from which independent proposals are drawn."""


def on_columns(problem: Problem, included: np.ndarray) -> Problem:
    """Restrict a problem to the included columns of its design."""
    mean = problem.description.mean
    priors = {name: prior for (name, prior), kept in zip(mean.priors.items(), included, strict=True) if kept}
    problem = problem.with_parts(mean=replace(mean, priors=priors, centre=mean.centre[included]))
    return replace(problem, sample=replace(problem.sample, x=problem.sample.x[included]))


def mode_of(problem: Problem) -> Mode:
    """Find the posterior mode, with the study-level latent variables integrated out, or else return the first guess."""
    start = moment_start(problem)
    marginal = problem.marginal
    return next(iter(find_modes(marginal, start)), None) or first_guess(marginal, start)


def _centred_draws(covariances: np.ndarray, included: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw normal vectors with a mean of 0 and these covariances on the included columns. The other columns are 0."""
    covariances = restricted_to(covariances, included)
    sds = np.sqrt(np.abs(np.diagonal(covariances, axis1=-2, axis2=-1)))
    roots = np.linalg.cholesky(covariances / sds[..., None] / sds[..., None, :] + 1e-12 * np.eye(sds.shape[-1]))
    return included * sds * (roots @ rng.standard_normal((*included.shape, 1)))[..., 0]


class ThreeComponentErrors:
    """The state of every chain under between-study, within-study and sampling errors.

    `position` holds each chain's variance parameters on their unconstrained scale. They are updated together, given
    the `coefficients`.
    """

    g = 0.0
    """Zellner's g, where 0 tells the kernel that the coefficients have independent normal priors instead."""

    def __init__(self, problem: Problem, fixed: np.ndarray, chains: int, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        sample = problem.sample.rotated
        # The kernel sees each coefficient as (coefficient - location) / units, whose prior is standard normal.
        self.location, self.units = np.transpose([prior.values for prior in problem.description.mean.priors.values()])
        self.columns = np.column_stack([*sample.x, sample.y - sample.fitted(self.location)])
        # The chains start around the mode of the model without candidates, whose vector has the coefficients first.
        mode = mode_of(on_columns(problem, fixed))
        n_fixed = int(fixed.sum())
        variance_root = mode.root[n_fixed:]
        self.proposal = Mode(mode.centre[n_fixed:], np.linalg.cholesky(variance_root @ variance_root.T))
        self.position = self.proposal.centre + self._normal_steps((chains,))
        self.coefficients = np.zeros((chains, len(fixed)))
        self.coefficients[:, fixed] = mode.centre[:n_fixed]
        self.history: list[np.ndarray] = []

    def _normal_steps(self, shape: tuple[int, ...]) -> np.ndarray:
        """Draw normal vectors with a mean of 0 and the proposal's covariance."""
        return self.rng.standard_normal((*shape, len(self.proposal.root))) @ self.proposal.root.T

    def _current(self) -> Draws:
        """Each chain's current parameters, by name and on their own scale."""
        return self.problem.marginal.constrain(np.hstack([self.coefficients, self.position]))

    def grams(self) -> np.ndarray:
        """Compute each chain's Gram matrix [X y]' inv(Sigma) [X y] at its current variances, plus the prior precision.

        Any study-level latent variables are drawn first, since the covariance Sigma depends on them.
        """
        from bayes2sre.moderators.kernels import whiten

        problem, sample = self.problem, self.problem.sample.rotated
        draws = self._current()
        if problem.study_latents:
            draws |= pointwise.sample_study_latents(problem, draws, self.rng)
        covariance = sample.covariance_at(problem.point(draws))
        columns, shape = covariance.columns, (len(self.position), len(sample.groups))
        rows = np.column_stack([self.columns, *(column.times(np.ones(len(sample.y))) for column in reversed(columns))])
        variances = np.stack([np.broadcast_to(column.variance, shape) for column in columns], axis=1)
        grams, whitened, units = [], np.empty_like(rows), np.append(self.units, 1.0)
        for each in zip(covariance.diagonal, variances, strict=True):
            whiten(rows, sample.groups.bounds, *each, whitened)
            grams.append((whitened.T @ whitened)[: len(units), : len(units)])
        return np.array(grams) * units * units[:, None] + np.diag(np.append(np.ones(len(self.units)), 0.0))

    def draw(self, swept: np.ndarray, included: np.ndarray, tuning: bool) -> Draws:
        """Draw the coefficients from the Gram matrices that the walk has `swept`, and then update the variances."""
        standardised = included * swept[:, :-1, -1] + _centred_draws(-swept[:, :-1, :-1], included, self.rng)
        self.coefficients = self.location + self.units * standardised
        self._update_variances(independent=self.rng.random() < (0.3 if tuning else 0.8))
        if tuning:
            self._adapt()
        return self._current()

    def _update_variances(self, independent: bool) -> None:
        """Take one multiple-try Metropolis step in each chain.

        The proposals are `independent` draws from a t distribution, or else lie around a centre near the current point.
        """
        shape = (_TRIES, len(self.position))
        size = len(self.proposal.root)
        if independent:
            radii = np.sqrt(_PROPOSAL_DF / self.rng.chisquare(_PROPOSAL_DF, (*shape, 1)))
            tries = self.proposal.centre + radii * self._normal_steps(shape)
        else:
            tries = self.position + 1.6 / np.sqrt(size) * (self._normal_steps(shape[1:]) + self._normal_steps(shape))
        points = np.concatenate([self.position[None], tries])
        vectors = np.hstack([np.tile(self.coefficients, (len(points), 1)), points.reshape(-1, size)])
        log_weights = log_posterior(self.problem.marginal, vectors).reshape(points.shape[:2])
        if independent:
            log_weights += (_PROPOSAL_DF + size) / 2 * np.log1p(self.proposal.squared_distances(points) / _PROPOSAL_DF)
        # Picking among the proposals alone, and then accepting or not, mixes better than picking among all the points.
        chains = np.arange(shape[1])
        picked = 1 + (log_weights[1:] + self.rng.gumbel(size=shape)).argmax(axis=0)
        forward = np.logaddexp.reduce(log_weights[1:], axis=0)
        log_weights[picked, chains] = -np.inf
        with np.errstate(invalid="ignore"):
            accepted = self.rng.exponential(size=shape[1]) > np.logaddexp.reduce(log_weights, axis=0) - forward
        self.position = points[np.where(accepted, picked, 0), chains]

    def _adapt(self) -> None:
        """Refit the proposal every 25 tuning steps to the later half of the draws, shrunk toward its old covariance."""
        self.history.append(self.position)
        if len(self.history) % 25 == 0:
            recent = np.vstack(self.history[len(self.history) // 2 :])
            root = self.proposal.root
            sample_weight = len(recent) / (len(recent) + 10 * len(root))
            covariance = sample_weight * np.atleast_2d(np.cov(recent.T)) + (1 - sample_weight) * root @ root.T
            self.proposal = Mode(recent.mean(axis=0), np.linalg.cholesky(covariance))


class IndependentErrors:
    """The linear model with independent errors of one variance, as in the R package BMS.

    The slopes have Zellner's prior with g = N. The intercept and the log of the sd have flat priors.
    """

    def __init__(self, problem: Problem, chains: int, rng: np.random.Generator) -> None:
        columns = np.vstack([problem.sample.x, problem.sample.y])
        self.chains, self.rng = chains, rng
        self.g = float(columns.shape[1])
        self.means = np.append(0.0, columns[1:].mean(axis=1))
        self.lengths = np.linalg.norm(columns - self.means[:, None], axis=1)
        standardised = (columns - self.means[:, None]) / self.lengths[:, None]
        self.gram = standardised @ standardised.T
        self.units = self.lengths[-1] / self.lengths[:-1]

    def grams(self) -> np.ndarray:
        """Copy, for each chain, the Gram matrix of the standardised columns and estimates. It never changes."""
        return np.tile(self.gram, (self.chains, 1, 1))

    def posterior_given(self, included: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Compute each subset's log marginal likelihood, sum of squares, coefficient means, and covariance / sigma²."""
        inverse = np.linalg.inv(restricted_to(self.gram[:-1, :-1], included)) * included[..., None]
        inverse *= np.append(1.0, np.full(included.shape[-1] - 1, self.g / (1 + self.g)))
        slopes = inverse @ self.gram[:-1, -1]
        unexplained = 1 - slopes @ self.gram[:-1, -1]
        log_evidence = -(included.sum(axis=-1) * np.log1p(self.g) + (self.g - 1) * np.log(unexplained)) / 2
        to_original = np.diag(1 / self.lengths[:-1])
        to_original[0] -= self.means[:-1] / self.lengths[:-1]
        mean = self.lengths[-1] * slopes @ to_original.T + self.means[-1] * np.eye(len(to_original))[0]
        return log_evidence, unexplained * self.lengths[-1] ** 2, mean, to_original @ inverse @ to_original.T

    def draw(self, swept: np.ndarray | None, included: np.ndarray, tuning: bool = False) -> Draws:
        """Draw the sd and the coefficients from their exact posterior given each subset. `swept` is not needed."""
        _, squares, mean, covariance = self.posterior_given(included)
        sigma = np.sqrt(squares / self.rng.chisquare(self.g - 1, len(squares)))
        coefficients = mean + sigma[:, None] * _centred_draws(covariance, included, self.rng)
        return {"coefficients": coefficients, "sigma_total": sigma}
