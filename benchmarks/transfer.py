"""Tables that lack standard errors, and transfer errors: see docs/validation-money.md and docs/performance.md.

python benchmarks/transfer.py [--replications 400] [coverage deleted speed]
"""

import tracemalloc
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from public_data import DATA
from tools import run_parts, timed

import bayes2sre as b2
from bayes2sre.errors import caught_notices

SEED = 2031
FITS = {"REML": b2.fit_reml, "exact": partial(b2.fit_bayes, engine="exact")}
FORMULA, SITE, SIGMA_MU = "~ log(income)", {"income": 60_000}, 0.4


def made_up(rng: np.random.Generator, sizes: np.ndarray, sigma_eta: float, link: str | None) -> pd.DataFrame:
    """Values with a slope of 0.6 in log income. Under the link they are log-normal, with errors of 10% to 30%."""
    study = np.repeat(np.arange(len(sizes)), sizes)
    income, n = rng.uniform(20_000, 90_000, len(sizes))[study], rng.integers(100, 900, len(sizes))[study]
    value = 0.6 * np.log(income / SITE["income"]) + rng.normal(rng.normal(0, sigma_eta, len(sizes))[study], SIGMA_MU)
    se = 3 / np.sqrt(n) * rng.lognormal(0, 0.2, len(study))
    value, se = (np.exp(value), se * np.exp(value)) if link else (value, 2 * se)
    y = value + se * np.sqrt(0.5) * (rng.normal(size=len(sizes))[study] + rng.normal(size=len(study)))
    return pd.DataFrame({"y": y, "se": se, "n": n, "study": study, "income": income})


def covered(errors: str, link: str | None, sigma_eta: float, seed: list[int]) -> dict[tuple[str, str], float]:
    """Whether each fit's interval holds the mean at the site, and the share of new studies there that it holds."""
    rng = np.random.default_rng(seed)
    table = made_up(rng, rng.integers(1, 6, 40), sigma_eta, link)
    spread, found = np.hypot(sigma_eta, SIGMA_MU), {}
    mean, new = (np.exp(spread**2 / 2), rng.lognormal(0, spread, 2000)) if link else (0, rng.normal(0, spread, 2000))
    with caught_notices():
        if errors == "none":
            data = b2.read(table, "y", False, "study", link=link, drop_invalid=True)
        else:
            table["se"] = table["se"].where(table["study"] % 2 == 0)
            data = b2.read(table, "y", "se", "study", n="n", impute_se=True, link=link)
        for name, fit in FITS.items():
            row = fit(data, FORMULA).scenario(SITE)
            found[name, "mean"] = float(row["lower"] <= mean <= row["upper"])
            found[name, "new site"] = np.mean((row["prediction_lower"] <= new) & (new <= row["prediction_upper"]))
    return found


def coverage(replications: int) -> None:
    rows = {}
    kinds = [(None, 0.5), ("log", 0.5), ("log", 1.0), ("log", 1.5)]
    for position, (errors, (link, sigma_eta)) in enumerate(product(("none", "half"), kinds)):
        jobs = (delayed(covered)(errors, link, sigma_eta, [SEED, position, each]) for each in range(replications))
        rows[errors, link or "additive", sigma_eta] = pd.DataFrame(Parallel(-1)(jobs)).mean()
    print((100 * pd.DataFrame(rows).T).round(1).to_string())


def deleted(replications: int) -> None:
    """How far the mean of the values of a life moves when half of the studies lose their errors."""
    table, rng, rows = pd.read_csv(DATA / "vsl.csv"), np.random.default_rng(SEED), {}
    studies = table["study"].unique()
    halves = [rng.choice(studies, len(studies) // 2, replace=False) for _ in range(replications)]
    ways = {"dropped": {}, "imputed": {"impute_se": True}, "imputed, with n": {"impute_se": True, "n": "n"}}
    for link, (way, options) in product(("log", None), ways.items()):
        parts = [table, *(table.assign(se=table["se"].mask(table["study"].isin(half))) for half in halves)]
        with caught_notices():
            fits = (b2.fit_reml(b2.read(part, "vsl", "se", "study", link=link, **options)) for part in parts)
            whole, *means = (fit.pooled()["estimate"] for fit in fits)
        rows[link or "additive", way] = np.sqrt(np.mean((np.array(means) / whole - 1) ** 2))
    print((100 * pd.Series(rows).unstack()).round(1))


def speed(_: int) -> None:
    for n_studies, (name, fit) in product((500, 2000), FITS.items()):
        table = made_up(np.random.default_rng(SEED), np.full(n_studies, 8), 0.5, "log")
        work = partial(b2.transfer_error, fit(b2.read(table, "y", "se", "study", link="log"), FORMULA))
        seconds = timed(work, 1)
        tracemalloc.start()
        work()
        print(
            f"{n_studies} studies of 8 rows, {name}: {seconds:.1f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        )
        tracemalloc.stop()


if __name__ == "__main__":
    run_parts(__doc__, [coverage, deleted, speed], replications=400)
