"""Every baseline and correction, listed once.

`fit_baseline`, `publication_bias`, the command line, the simulations and the report read this. Functions are given by
name, so that listing them imports nothing.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

UNCORRECTED = "Uncorrected (2SRE)"
UNCORRECTED_BAYES = "Uncorrected (Bayesian)"
PET = "PET"
PET_2SRE = "PET (2SRE weights)"
CLASSICAL_SELECTION = "Selection, classical ML"
SEARCH_SELECTION = "Selection, search (Bayesian)"
WORST_CASE = "Worst case"
_FUNNEL, _MOST_PRECISE, _TRIM_FILL = "Funnel regressions", "The most precise estimates", "Trim-and-fill"


@dataclass(frozen=True)
class Method:
    """An estimator or correction: how to call it, what it needs, and how it is named in each place."""

    name: str | None
    """Its name for `--method`, or None if it is only a row of `publication_bias`."""
    function: str
    """The name of the public function that fits it, which takes the data and `options`."""
    options: Mapping[str, Any] = field(default_factory=dict)
    row: str | None = None
    """Its label in `publication_bias`, whose rows are in the order of this list."""
    needs: tuple[str, ...] = ("formula",)
    """What it takes from the analyst: `formula`, `rho`, `within`, a one-sided `direction`; or `groups` in the data."""
    term: str | None = None
    """A funnel term to add to the formula."""
    mechanism: str | None = None
    """For a selection model, the mechanism of the `StepSelection` that it is given."""
    allows_dependence: bool = True
    """Whether its interval allows for dependence between the estimates of one study."""
    title: str = ""
    """For a method of `fit_baseline`, the heading of its printed fit."""
    solver: str = ""
    """For a method of `fit_baseline`, the path of its function within the package."""
    family: str = ""
    """The heading under which `publication_bias` prints it."""
    cited_as: str = ""
    """The words for it in the report's methods paragraph. Variants of one method share them."""
    printed_as: str = ""
    """A clearer label to print in place of `row`, which stays in tables and JSON since users' code relies on it."""

    @property
    def reads_funnel(self) -> bool:
        """Whether it takes any relation between the estimates and their reported standard errors for bias."""
        return self.family in (_FUNNEL, _MOST_PRECISE, _TRIM_FILL)

    def load(self) -> Callable[..., Any]:
        """Import the public function that fits it."""
        return getattr(importlib.import_module("bayes2sre"), self.function)


def _baseline(name: str, title: str, solver: str = "", rho: bool = False) -> Method:
    """A conventional estimator of `fit_baseline`. `solver` is its function, where that is not called `name`."""
    needs = ("formula", "rho") if rho else ("formula",)
    path = f"frequentist.baselines.{solver or name}"
    return Method(name, "fit_baseline", {"method": name}, None, needs, title=title, solver=path)


def _correction(name: str, title: str, row: str, solver: str, *needs: str, cited_as: str) -> Method:
    """A correction for publication bias that is a method of `fit_baseline`."""
    options, path = {"method": name}, f"bias.single.{solver}"
    return Method(name, "fit_baseline", options, row, needs, title=title, solver=path, cited_as=cited_as)


def _family(name: str, *methods: Method, cited_as: str = "") -> tuple[Method, ...]:
    """These methods as one family. `cited_as` is for those that have no citation of their own."""
    return tuple(replace(method, family=name, cited_as=method.cited_as or cited_as) for method in methods)


_FUNNEL_CITATION = "funnel regressions (Stanley and Doucouliagos 2014)"
_MOMENTS = ("formula", "rho", "within")
METHODS = (
    *_family(
        "No correction",
        Method("2sre", "fit_mom", row=UNCORRECTED, needs=_MOMENTS),
        Method(None, "fit_bayes", row=UNCORRECTED_BAYES),
        Method("reml", "fit_reml"),
        Method("ml", "fit_reml", {"method": "ML"}),
        _baseline("simple_mean", "Simple mean"),
        _baseline("group_means", "Mean of study means"),
        _baseline("fixed_effect", "Fixed effect"),
        _baseline("wls", "Unrestricted weighted least squares", "unrestricted_wls"),
        _baseline("dersimonian_laird", "DerSimonian-Laird random effects"),
        _baseline("sampling_gls", "GLS on the sampling covariance alone", rho=True),
        _baseline("robumeta_corr", "Correlated-effects weights (robumeta CORR)", "robumeta_correlated", rho=True),
        _baseline("robumeta_hier", "Hierarchical-effects weights (robumeta HIER)", "robumeta_hierarchical"),
        _baseline("aggregate", "Study means, then REML", "aggregate_then_reml", rho=True),
        Method("model_average", "fit_model_average"),
        Method("model_average_published", "fit_model_average", {"weighting": "inverse_rss"}),
    ),
    *_family(
        _FUNNEL,
        Method("pet", "fit_funnel", {"form": "pet"}, PET, printed_as="PET (precision weights)"),
        Method("peese", "fit_funnel", {"form": "peese"}, "PEESE", printed_as="PEESE (precision weights)"),
        Method("quadratic", "fit_funnel", {"form": "quadratic"}),
        Method("cubic", "fit_funnel", {"form": "cubic"}),
        Method("pet_peese", "fit_pet_peese", row="PET-PEESE"),
        Method("pet_peese_published", "fit_pet_peese", {"rule": "published"}),
        Method(None, "fit_mom", row=PET_2SRE, needs=_MOMENTS, term="pet"),
        Method(None, "fit_bayes", row="PET (Bayesian)", term="pet"),
        Method(None, "fit_mom", row="PEESE (2SRE weights)", needs=_MOMENTS, term="peese"),
        Method(None, "fit_bayes", row="PEESE (Bayesian)", term="peese"),
        Method(None, "fit_funnel", {"weights": "none"}, "PET (unweighted)"),
        Method(
            None, "fit_funnel", {"weights": "study"}, "PET (equal weight a study)", ("formula", "groups"),
            printed_as="PET (equal weight per study)",
        ),
        Method(None, "fit_funnel", {"effects": "fixed"}, "PET (study fixed effects)", ("formula", "groups")),
        Method(None, "fit_funnel", {"effects": "between"}, "PET (between studies)", ("formula", "groups")),
        cited_as=_FUNNEL_CITATION,
    ),
    *_family(
        "Instrumented by sample size",
        Method(
            None, "fit_funnel", {"weights": "none", "instrument": True}, "PET (instrumented, unweighted)",
            cited_as=_FUNNEL_CITATION,
        ),
        Method("maive", "fit_maive", row="MAIVE"),
        Method(None, "fit_maive", {"first_stage": "logs"}, "MAIVE (first stage in logs)"),
        cited_as="MAIVE (Irsova et al. 2025)",
    ),
    *_family(
        _MOST_PRECISE,
        _correction(
            "top10", "Top10: mean of the most precise tenth", "Top10", "most_precise.top10", "formula",
            cited_as="the mean of the most precise tenth",
        ),
        _correction("waap", "WAAP", "WAAP", "most_precise.waap", cited_as="WAAP (Ioannidis et al. 2017)"),
        _correction(
            "kink", "The endogenous kink", "Endogenous kink", "most_precise.kink", "direction",
            cited_as="the endogenous kink (Bom and Rachinger 2019)",
        ),
        _correction("stem", "The stem-based method", "Stem", "most_precise.stem", cited_as="the stem (Furukawa 2019)"),
    ),
    *_family(
        _TRIM_FILL,
        Method("trim_fill", "fit_trim_fill", {}, "Trim-and-fill (L0)", ("direction",), allows_dependence=False),
        Method("trim_fill_r0", "fit_trim_fill", {"estimator": "R0"}, needs=("direction",)),
        Method(
            "trim_fill_published", "fit_trim_fill", {"variant": "published"}, "Trim-and-fill (2SRE)",
            ("direction", "rho", "within", "groups"),
        ),
        cited_as="trim-and-fill (Duval and Tweedie 2000)",
    ),
    *_family(
        "Selection models",
        Method("selection_ml", "fit_selection_ml", row=CLASSICAL_SELECTION, mechanism="censor"),
        Method(None, "fit_bayes", row=SEARCH_SELECTION, mechanism="search"),
        # With one estimate per study, these two are the same model as `search`.
        Method(None, "fit_bayes", {}, "Selection, censor (Bayesian)", ("formula", "groups"), mechanism="censor"),
        Method(None, "fit_bayes", {}, "Selection, study (Bayesian)", ("formula", "groups"), mechanism="study"),
        Method(
            "andrews_kasy", "fit_andrews_kasy", row="Andrews-Kasy (t)", mechanism="censor",
            cited_as="selection with t errors (Andrews and Kasy 2019)",
        ),
        _correction(
            "p_uniform_star", "p-uniform*", "p-uniform*", "by_significance.p_uniform_star", "direction",
            cited_as="p-uniform* (van Aert and van Assen 2026)",
        ),
        cited_as="step-weight selection (Vevea and Hedges 1995)",
    ),
    *_family(
        "A bound",
        _correction(
            "worst_case", "The worst case", WORST_CASE, "by_significance.worst_case", "direction",
            cited_as="the worst case (Mathur and VanderWeele 2020)",
        ),
    ),
)  # fmt: skip
BY_NAME = {method.name: method for method in METHODS if method.name}
BASELINES = {name: method for name, method in BY_NAME.items() if method.solver}
_PRINTED_LABELS = {method.row: method.printed_as for method in METHODS if method.printed_as}


def printed_label(row: str) -> str:
    """The label to print for a row of the tables of `publication_bias`."""
    return _PRINTED_LABELS.get(row, row)
