"""What t tails cost and gain, and how often the check raises a false alarm: tables of docs/validation.md.

python benchmarks/robustness.py [alarms tails]
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from studies import show
from tools import run_parts

import bayes2sre as b2

MEAN, BETWEEN, WITHIN = 0.2, 0.15, 0.1
QUICK = {"draws": 600, "tune": 200, "chains": 1, "cores": 1, "progressbar": False}
EFFECTS = {
    "normal": lambda rng, count: rng.standard_normal(count),
    "t, 3 df": lambda rng, count: rng.standard_t(3, count),
    "one estimate × 100": lambda rng, count: rng.standard_normal(count),
    "log-normal": lambda rng, count: (rng.lognormal(size=count) - np.exp(0.5)) / np.sqrt(np.e**2 - np.e),
}
MODELS = {
    "default": {"engine": "exact"},
    "t": {"tails": "t", **QUICK},
    "free with t": {"within": "free", "tails": "t", **QUICK},
}
DESIGNS = {
    "60 studies of 1 to 8": {},
    "10 studies": {"studies": 10},
    "200 studies of 1 to 40": {"studies": 200, "max_size": 40},
    "100 single estimates": {"studies": 100, "max_size": 1},
    "no heterogeneity": {"size": 0.0},
    "10 moderators": {"moderators": 10},
    "true ρ 0": {"rho": 0.0},
    "true ρ 0.8": {"rho": 0.8},
}


def literature(
    rng: np.random.Generator, effects: str = "normal", studies: int = 60, max_size: int = 8, rho: float = 0.5,
    size: float = 1.0, moderators: int = 0,
) -> tuple[b2.MetaData, str]:  # fmt: skip
    study = np.repeat(np.arange(studies), rng.integers(1, max_size + 1, studies))
    se = rng.uniform(0.08, 0.35, studies)[study] * rng.uniform(0.8, 1.2, len(study))
    shared = (
        size * BETWEEN * EFFECTS[effects](rng, studies)[study] + np.sqrt(rho) * se * rng.normal(size=studies)[study]
    )
    y = rng.normal(MEAN + shared, np.sqrt((size * WITHIN) ** 2 + (1 - rho) * se**2))
    y[rng.integers(len(y))] *= 100 if "100" in effects else 1
    columns = {
        f"x{k}": rng.normal(size=studies)[study] if k % 2 else rng.normal(size=len(y)) for k in range(moderators)
    }
    return b2.read(pd.DataFrame({"y": y, "se": se, "study": study, **columns})), "~ " + " + ".join(["1", *columns])


def misfits(fit: b2.BayesFit) -> bool:
    return any(isinstance(notice, b2.MisfitWarning) for notice in fit._internals.notices)


def alarm_rate(design: str, replications: int) -> float:
    warnings.simplefilter("ignore", b2.Bayes2SREWarning)
    rng = np.random.default_rng(1)
    tables = (literature(rng, **DESIGNS[design]) for _ in range(replications))
    return float(np.mean([misfits(b2.fit_bayes(*table, engine="exact")) for table in tables]))


def alarms() -> None:
    rates = Parallel(n_jobs=-1)(delayed(alarm_rate)(design, 1000) for design in DESIGNS)
    show(pd.DataFrame([[f"{rate:.1%}" for rate in rates]], ["false alarms"], list(DESIGNS)))


def outcomes(effects: str, replications: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", b2.Bayes2SREWarning)
    rng, rows = np.random.default_rng(1), []
    for number in range(replications):
        data, _ = literature(rng, effects)
        for name, options in MODELS.items():
            fit = b2.fit_bayes(data, random_seed=number, **options)
            estimate, _, lower, upper = fit.summary().loc["Intercept"]
            rows.append((effects, name, estimate - MEAN, lower <= MEAN <= upper, misfits(fit)))
    return pd.DataFrame(rows, columns=["effects", "model", "error", "covered", "warned"])


def tails() -> None:
    rows = {}
    for table in Parallel(n_jobs=-1)(delayed(outcomes)(effects, 500) for effects in EFFECTS):
        base = table["error"][table["model"] == "default"].to_numpy() ** 2
        for key, part in table.groupby(["effects", "model"], sort=False):
            squares = part["error"].to_numpy() ** 2
            ratio = np.sqrt(squares.mean() / base.mean())
            error = ratio * np.std(squares / squares.mean() - base / base.mean()) / 2 / np.sqrt(len(base))
            rows[key] = {
                "bias": f"{part['error'].mean():+.3f}",
                "RMSE": f"{np.sqrt(squares.mean()):.4f}",
                "against the default": f"{ratio:.3f} ({error:.3f})" if error else "",
                "coverage": f"{part['covered'].mean():.1%}",
                "misfit warning": f"{part['warned'].mean():.1%}",
            }
    show(pd.DataFrame.from_dict(rows, "index").rename_axis(["study effects", "model"]))


if __name__ == "__main__":
    run_parts(__doc__, [alarms, tails])
