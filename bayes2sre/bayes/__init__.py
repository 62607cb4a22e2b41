"""Priors, the PyMC model, and the two engines that find its posterior."""
