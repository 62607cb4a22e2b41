"""The command line: arguments in, text or JSON out."""

from bayes2sre.cli.app import main

__all__ = ["main"]
