"""The PyMC model, its distributions and operations, and support for both generations of PyMC and ArviZ."""
