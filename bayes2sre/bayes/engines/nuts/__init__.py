"""Compiling the model, and sampling it with nutpie's No-U-Turn sampler (NUTS).

`pilot.py` rescales the latent variables, `compiled.py` turns the PyMC model into cached machine code, and `buffers.py`
passes the data to that code. `coordinates.py` finds a start and sets up the sampler's coordinates, `sampling.py` runs
the chains, and `engine.py` is the entry point.
"""
