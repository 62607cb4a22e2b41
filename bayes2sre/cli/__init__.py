"""The command line: arguments in, text or JSON out.

`options/` declares the flags that commands share, `commands/` runs the analyses, and `printing` shows their results.
No module here imports NumPy, pandas or the analyses at its top, so that `bayes2sre --help` answers at once.
"""

from bayes2sre.cli.app import main

__all__ = ["main"]
