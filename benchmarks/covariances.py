"""Known covariances and random slopes: the figures of docs/validation.md and docs/performance.md.

python benchmarks/covariances.py [--replications 1000] [coverage peers growth]
"""

from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tools import agree, peer, row, run_parts, timed

import bayes2sre as b2
from bayes2sre.errors import caught_notices

SEED, SLOPE, NEW_DOSE = 2032, ["1 + dose | study"], 1.5
TRUTH = {
    "Intercept": 0.3, "dose": 0.2, "sigma_eta[Intercept]": 0.25, "sigma_eta[dose]": 0.2, "corr[Intercept, dose]": 0.4,
    "sigma_mu": 0.15,
}  # fmt: skip
BETWEEN = np.array([[0.0625, 0.02], [0.02, 0.04]])


def made_up(rng: np.random.Generator, sizes: np.ndarray) -> tuple[pd.DataFrame, object]:
    """Studies with a random slope, whose errors correlate by 0.6 within a kind and by 0.3 between kinds."""
    study = np.repeat(np.arange(len(sizes)), sizes)
    dose, se, kind = rng.normal(size=len(study)), rng.uniform(0.05, 0.3, len(study)), rng.integers(3, size=len(study))
    lines = rng.multivariate_normal([TRUTH["Intercept"], TRUTH["dose"]], BETWEEN, len(sizes))[study]
    shared = rng.normal(size=len(sizes))[study] + rng.normal(size=(len(sizes), 3))[study, kind]
    y = rng.normal(lines[:, 0] + lines[:, 1] * dose, TRUTH["sigma_mu"]) + se * rng.normal(0.3**0.5 * shared, 0.4**0.5)
    table = pd.DataFrame({"y": y, "se": se, "study": study, "dose": dose, "kind": kind})
    return table, b2.sampling_covariance(table, se="se", group="study", rho=0.6, kind="kind", rho_between=0.3)


def read(table: pd.DataFrame, matrix: object) -> b2.MetaData:
    with caught_notices():
        return b2.read(table, "y", "se", "study", covariance=matrix)


def covered(replication: int) -> dict[tuple[str, str], float]:
    rng, found = np.random.default_rng([SEED, replication]), {}
    data, z = read(*made_up(rng, rng.integers(2, 9, 40))), np.array([1, NEW_DOSE])
    new = rng.normal(z @ [TRUTH["Intercept"], TRUTH["dose"]], np.sqrt(z @ BETWEEN @ z + TRUTH["sigma_mu"] ** 2), 2000)
    fits = {"NUTS": partial(b2.fit_bayes, chains=2, cores=1, random_seed=replication), "REML": b2.fit_reml}
    for name, estimator in fits.items():
        with caught_notices():
            fit = estimator(data, "~ dose", random=SLOPE)
        for parameter, lower, upper in fit.summary()[["lower", "upper"]].dropna().itertuples():
            found[name, parameter] = lower <= TRUTH[parameter] <= upper
        lower, upper = fit.predict({"dose": NEW_DOSE}).iloc[0][["prediction_lower", "prediction_upper"]]
        found[name, "new study"] = np.mean((lower <= new) & (new <= upper))
    return found


def coverage(replications: int) -> None:
    covered(0)  # The model is then compiled only once.
    print((100 * pd.DataFrame(Parallel(-1)(map(delayed(covered), range(replications)))).mean()).round(1).to_string())


def peers(_: int) -> None:
    """Our side is charged for reading and checking V, and metafor's is not charged for building it."""
    table, matrix = made_up(np.random.default_rng(SEED), np.full(300, 10))
    for task, random, target in (("covariance", None, 50), ("slope", SLOPE, 10)):
        fit = partial(lambda random: b2.fit_reml(read(table, matrix), "~ dose", random=random).summary(), random)
        (theirs, answer), ours = peer(task, table), timed(fit)
        for column in ("estimate", "se"):
            agree(task, fit().loc["dose", column], answer[column][0], 1e-4)
        row(f"REML on 3,000 rows: {task}", f"{1000 * ours:.0f} ms", f"`rma.mv` {theirs:.1f} s", theirs / ours, target)


def growth(_: int) -> None:
    fits = {"moments": b2.fit_mom, "REML": b2.fit_reml, "exact": partial(b2.fit_bayes, engine="exact")}
    fits |= {"NUTS": b2.fit_bayes, "REML, slope": partial(b2.fit_reml, random=SLOPE)}
    fits["NUTS, slope"], times = partial(b2.fit_bayes, random=SLOPE), {}
    for count, size in ((300, 10), (3000, 10), (30, 100)):
        data = read(*made_up(np.random.default_rng(SEED), np.full(count, size)))
        repeats = {name: 1 if "NUTS" in name and count > 300 else 3 for name in fits}
        times[count, size] = {name: timed(partial(fit, data, "~ dose"), repeats[name]) for name, fit in fits.items()}
    print(pd.DataFrame(times).T.round(2).to_string())


if __name__ == "__main__":
    run_parts(__doc__, [coverage, peers, growth], replications=1000)
