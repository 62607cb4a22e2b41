"""The posterior by quadrature over the variance parameters, with the coefficients integrated out in closed form.

`grid.py` evaluates the posterior on a given grid and scans for separate modes, `quadrature.py` places and
refines the grid, and `engine.py` turns it into summaries and draws.
"""
