"""Comparing fits, and how far an answer depends on rho, the priors and single studies."""
