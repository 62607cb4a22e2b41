"""Turning a formula into a `Design`, and finding the rows of a design that answer a question about moderators."""
