"""The parts that a model is made of. Each knows its own parameters, priors and formulas."""
