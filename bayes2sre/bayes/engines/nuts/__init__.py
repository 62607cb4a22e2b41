"""Compiling the model, and sampling it with nutpie."""
