"""The moment estimator and the other classical ones. Each is a function from a `Sample` to a `Solution`."""
