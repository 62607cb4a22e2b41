"""A Bayesian fit as the user sees it: the result, its checks, its data for ArviZ, and its saved form."""
