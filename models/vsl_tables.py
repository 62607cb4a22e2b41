"""The tables of Newbold et al.'s 2024 working paper: published, reproduced, and Bayesian.

python models/vsl_tables.py [WORKBOOK] [--no-sample]

The published figures, in the two CSV files beside this script, are from its Table 8 and its Tables 9 to 14.
Regressions with income are left out, since the public workbook has no income column.
"""

import argparse
import sys
import warnings
from functools import partial
from pathlib import Path

import pandas as pd

import bayes2sre as b2

HERE = Path(__file__).parent
ESTIMATORS = {
    "simple_mean": partial(b2.fit_baseline, method="simple_mean"),
    "group_means": partial(b2.fit_baseline, method="group_means"),
    "free": partial(b2.fit_mom, within="free"),
    "equal": b2.fit_mom,
    "free_trim_fill": partial(b2.fit_trim_fill, variant="published", within="free"),
    "equal_trim_fill": partial(b2.fit_trim_fill, variant="published"),
    "pet_peese": partial(b2.fit_pet_peese, rule="published"),
}
# Trim-and-fill has no Bayesian form; the selection model is the correction that plays its part.
COUNTERPARTS = {
    "free": {"within": "free"},
    "equal": {},
    "equal_trim_fill": {"selection": b2.StepSelection()},
    "pet_peese": {"formula": "~ I(se ** 2)"},
}
ROWS = {"all": "median >= 0", "means_only": "median == 0"}
SUBSETS = {"hedonic_wage": "sp == 0", "stated_preference": "sp == 1", "pooled": "sp >= 0", "balanced": "sp >= 0"}
# In S5 the paper centres the year at 2009, except in the interaction; elsewhere it is centred at its mean.
SPECIFICATIONS = {
    "S0": "~ 1",
    "S1": "~ sp + median",
    "S2": "~ sp + median + year",
    "S5": "~ sp + median + I(data_year - 2009) + sp:year",
}
CORRECTIONS = ("", " + se", " + I(se ** 2)")


def bayesian(data: b2.MetaData, sample: bool, by: str | None = None, **options: object) -> b2.Fit | None:
    if not sample and (options.get("within") == "free" or "selection" in options):
        return None
    estimator = partial(b2.fit_bayes, engine="auto", random_seed=1, progressbar=False, **options)
    return estimator(data) if by is None else b2.fit_balanced(data, by=by, estimator=estimator)


def means(vsl: b2.MetaData, sample: bool) -> pd.DataFrame:
    table = pd.read_csv(HERE / "vsl_published_means.csv", index_col=[0, 1, 2]).set_axis(
        ["published", "published_se"], axis=1
    )
    rows, fits = {}, {}
    for name, kept, subset in table.index:
        data, estimator = vsl.subset(ROWS[kept]).subset(SUBSETS[subset]), partial(ESTIMATORS[name], vcov="bootstrap")
        fit = b2.fit_balanced(data, by="sp", estimator=estimator) if subset == "balanced" else estimator(data)
        fits[name, kept, subset] = fit
        row = rows[name, kept, subset] = {"ours": fit.pooled()["estimate"], "ours_se": fit.pooled()["se"]}
        by = "sp" if subset == "balanced" else None
        if name in COUNTERPARTS and (posterior := bayesian(data, sample, by, **COUNTERPARTS[name])):
            row |= {"bayes": posterior.pooled()["estimate"], "bayes_sd": posterior.pooled()["se"]}
    for name, kept, subset in table.index:
        rows[name, kept, subset]["ours_rmse"] = b2.rmse(fits[name, kept, subset], fits[name, "means_only", subset])
    columns = ["ours", "ours_se", "ours_rmse", "bayes", "bayes_sd"]
    return table.join(pd.DataFrame(list(rows.values()), index=table.index)[columns])


def regressions(vsl: b2.MetaData, sample: bool) -> pd.DataFrame:
    table = pd.read_csv(HERE / "vsl_published_regressions.csv", index_col=[0, 1, 2]).set_axis(
        ["published", "published_se"], axis=1
    )
    parts = {}
    for number, specification in table.index.droplevel(2).unique():
        within = "equal" if number < 12 else "free"
        formula = SPECIFICATIONS[specification] + CORRECTIONS[number % 3]
        summaries = {("ours", "ours_se"): b2.fit_mom(vsl, formula, within=within, vcov="CR0")}
        summaries["bayes", "bayes_sd"] = bayesian(vsl, sample, formula=formula, within=within)
        columns = [fit.summary()[["estimate", "se"]].set_axis(names, axis=1) for names, fit in summaries.items() if fit]
        parts[number, specification] = pd.concat(columns, axis=1).rename({"I(data_year - 2009)": "year"})
    return table.join(pd.concat(parts, names=["table", "specification"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("workbook", nargs="?", help="the authors' workbook; by default it is downloaded once")
    parser.add_argument("--no-sample", dest="sample", action="store_false", help="skip the fits that need NUTS")
    arguments = parser.parse_args()
    # Subsets of nine studies draw many cautions about few degrees of freedom. Convergence warnings still show.
    warnings.simplefilter("ignore", b2.InferenceWarning)
    try:
        vsl = b2.datasets.load("vsl", arguments.workbook)
    except b2.DataError as error:
        sys.exit(f"{error} This script takes the path as its argument.")
    print("Table 8: mean VSL in millions of 2020 dollars, with bootstrap errors")
    print("The Bayesian column of equal_trim_fill is a selection model, and that of pet_peese is PEESE.")
    print(means(vsl, arguments.sample).to_string(float_format="{:.2f}".format, na_rep=""))
    print("\nTables 9 to 11 (equal) and 12 to 14 (free): no correction, PET and PEESE, with CR0 errors")
    print(regressions(vsl, arguments.sample).to_string(float_format="{:.3f}".format, na_rep=""))


if __name__ == "__main__":
    main()
