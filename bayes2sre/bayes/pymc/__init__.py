"""The PyMC model, its distributions and operations, and the two generations of the libraries."""
