"""The three ways to compute a posterior, and what they share.

`exact/` integrates on a grid, `importance/` uses importance sampling, and `nuts/` samples the compiled PyMC model.
`choice.py` lists them, each returns one of the posteriors in `posterior.py`, and `inference.py` wraps that for the rest
of the package.
"""
