"""The Bayesian model apart from any way of fitting it: its parts, its priors, and the model on its data."""
