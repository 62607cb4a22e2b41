"""Every real literature, by the default and the robust model: a table of docs/literatures.md.

python benchmarks/literatures.py
"""

import resource
import time

import numpy as np
import pandas as pd
from public_data import LITERATURES
from studies import show
from tools import literature, timed

import bayes2sre as b2

ROBUST = {"within": "free", "tails": "t", "rho": "estimate"}


def interval(fit: b2.Fit) -> str:
    estimate, se, lower, upper = fit.pooled()[:4]
    digits = max(0, 1 - int(np.floor(np.log10(2 * se))))
    return f"{estimate:.{digits}f} ({lower:.{digits}f} to {upper:.{digits}f})".replace("-", "−")


def robust(name: str) -> dict[str, str]:
    data = literature(name)
    plain = timed(lambda: b2.fit_bayes(data, random_seed=1), 3)
    began = time.perf_counter()
    fit = b2.fit_bayes(data, **ROBUST, random_seed=1)
    held_out = b2.loo(fit)
    seconds = time.perf_counter() - began
    default = b2.fit_bayes(data, engine="exact", random_seed=1)
    doubts = [text for text in fit.warnings if "ESS" in text or "R-hat" in text or "diverg" in text or "modes" in text]
    return {
        "rows / studies": f"{len(data):,} / {data.n_groups}",
        "mean": interval(default),
        "centre": interval(fit),
        "`nu`": f"{fit.summary().loc['nu', 'estimate']:.1f}",
        "LOO gain": f"{held_out.elpd - b2.loo(default).elpd:,.0f}",
        "R-hat": f"{fit.to_dict()['diagnostics']['max_r_hat']:.3f}" + (" (warns)" if doubts else ""),
        "seconds": f"{seconds:.1f}",
        "× plain": f"{seconds / plain:.0f}",
    }


if __name__ == "__main__":
    for options in ({}, ROBUST):  # Compiling and importing are not counted.
        b2.loo(b2.fit_bayes(literature("learning"), **options))
    began = time.perf_counter()
    show(pd.DataFrame({name: robust(name) for name in LITERATURES.index}).T.rename_axis("literature"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"\n{time.perf_counter() - began:.0f} s; peak memory {peak:.0f} MB")
