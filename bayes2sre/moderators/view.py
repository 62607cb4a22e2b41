"""What the report may read from an average over subsets of moderators, beyond its public attributes."""

from __future__ import annotations

from bayes2sre.bayes.fit.view import BayesView
from bayes2sre.moderators.result import ModeratorAverage
from bayes2sre.moderators.space import Search, Space


class ModeratorView(BayesView):
    """The inner workings of an average over subsets of moderators."""

    _fit: ModeratorAverage

    @property
    def space(self) -> Space:
        """The candidate terms, and the prior on their subsets."""
        return self._fit._space

    @property
    def search(self) -> Search:
        """What the search among the subsets found: inclusion probabilities, the best subsets, and the draws."""
        return self._fit._search
