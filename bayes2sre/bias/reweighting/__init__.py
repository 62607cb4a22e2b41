"""Correcting for the selection that the z-statistics show, with no assumption about the shape of the true effects.

`jumps.py` measures the selection weights from the jumps in the density of z. `refit.py` finds how far the estimates
move when each row is weighted by the inverse of its selection weight. `inference.py` adds those shifts to the draws of
a model that was fitted without selection.
"""
