"""The Bayesian average over subsets of moderators.

`fits` is the entry point. It takes the terms from `candidates`, and the subsets and their prior from `space`. `search`
finds the posterior, with `error_models` and the compiled `kernels`. `inference` and `result` present it as a fit.
"""
