"""Every real literature, by the default and robust models and corrected for bias: the tables of docs/literatures.md.

python benchmarks/literatures.py [robust corrected corrected-robust]
"""

import resource
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
from studies import show
from tools import DATA, literature, timed

import bayes2sre as b2

ROBUST = {"within": "free", "tails": "t", "rho": "estimate"}
WARNINGS = {
    "misfit": "does not fit", "families": "report both", "one sign": "have one sign", "flip": "flips the sign",
    "rho": "rho is estimated at almost 1", "duplicates": "no proper posterior", "a member": "The model '",
}  # fmt: skip
ABOUT = pd.read_csv(DATA / "literatures.csv", index_col="name").fillna("")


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


def corrected(name: str, **model: str) -> dict[str, str]:
    fit = b2.fit_bias_average(literature(name), direction=ABOUT.loc[name, "direction"], random_seed=1, **model)
    text, (_, selection, funnel) = " ".join(fit.warnings), fit.families["estimate"]
    return {
        "corrected": interval(fit),
        "selection; PET and PEESE": f"{selection:.3g}; {funnel:.3g}".replace("-", "−"),
        "mechanism": fit.models["probability"].groupby(lambda member: member.split(",")[0]).sum().idxmax(),
        "warns of": ", ".join(label for label, words in WARNINGS.items() if words in text),
    }


PARTS = {"robust": robust, "corrected": corrected, "corrected-robust": partial(corrected, **ROBUST)}

if __name__ == "__main__":
    for options in ({}, ROBUST):  # Compiling and importing are not counted.
        b2.loo(b2.fit_bayes(literature("learning"), **options))
    for part in sys.argv[1:] or PARTS:
        began = time.perf_counter()
        show(pd.DataFrame({name: PARTS[part](name) for name in ABOUT.index}).T.rename_axis("literature"))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"\n{time.perf_counter() - began:.0f} s; peak memory so far {peak:.0f} MB")
