"""Monte Carlo studies of the same estimators that users call.

`study` is the entry point and `runner` does the work in parallel. `cells` says what a design must provide, and the
other modules hold the designs.
"""
