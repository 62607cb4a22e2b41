"""The report's methods paragraph: what was run, with references."""

from __future__ import annotations

from collections.abc import Iterator

from bayes2sre.bayes.fit.view import BayesView
from bayes2sre.catalogue import UNCORRECTED, UNCORRECTED_BAYES
from bayes2sre.report import blocks
from bayes2sre.report.analyses import Analyses
from bayes2sre.report.blocks import Block, Part
from bayes2sre.results.view import FitView
from bayes2sre.text.rounding import percent

_REFERENCES = {
    "Andrews and Kasy 2019": "Identification of and correction for publication bias. American Economic Review 109",
    "Bartoš et al. 2023": "Robust Bayesian meta-analysis: model-averaging across complementary publication bias "
    "adjustment methods. Research Synthesis Methods 14",
    "Bom and Rachinger 2019": "A kinked meta-regression model for publication bias correction. Research Synthesis "
    "Methods 10",
    "Duval and Tweedie 2000": "Trim and fill: a simple funnel-plot-based method of testing and adjusting for "
    "publication bias in meta-analysis. Biometrics 56",
    "Furukawa 2019": "Publication bias under aggregation frictions: theory, evidence, and a new correction method. "
    "Working paper",
    "George 2010": "Dilution priors: compensating for model space redundancy. IMS Collections 6",
    "Hoffman and Gelman 2014": "The No-U-Turn sampler: adaptively setting path lengths in Hamiltonian Monte Carlo. "
    "Journal of Machine Learning Research 15",
    "Ioannidis et al. 2017": "The power of bias in economics research. Economic Journal 127",
    "Irsova et al. 2025": "Spurious precision in meta-analysis of observational research. Nature Communications 16",
    "Mathur and VanderWeele 2020": "Sensitivity analysis for publication bias in meta-analyses. Journal of the Royal "
    "Statistical Society C 69",
    "Newbold et al. 2025": "A two-stage random-effects estimator for meta-analyses of the value per statistical life. "
    "PLoS One 20, e0324630",
    "Pustejovsky and Tipton 2018": "Small-sample methods for cluster-robust variance estimation and hypothesis testing "
    "in fixed effects models. Journal of Business and Economic Statistics 36",
    "Stanley and Doucouliagos 2014": "Meta-regression approximations to reduce publication selection bias. Research "
    "Synthesis Methods 5",
    "van Aert and van Assen 2026": "Correcting for publication bias in a meta-analysis with the p-uniform* method. "
    "Psychonomic Bulletin & Review 33, doi:10.3758/s13423-025-02812-4",
    "Vehtari et al. 2017": "Practical Bayesian model evaluation using leave-one-out cross-validation and WAIC. "
    "Statistics and Computing 27",
    "Vehtari et al. 2024": "Pareto smoothed importance sampling. Journal of Machine Learning Research 25",
    "Vevea and Hedges 1995": "A general linear model for estimating effect size in the presence of publication bias. "
    "Psychometrika 60",
}
_CORRECTIONS = {
    ("PET", "PEESE"): "funnel regressions (Stanley and Doucouliagos 2014)",
    ("MAIVE",): "MAIVE (Irsova et al. 2025)",
    ("Top10",): "the mean of the most precise tenth",
    ("WAAP",): "WAAP (Ioannidis et al. 2017)",
    ("Endogenous kink",): "the endogenous kink (Bom and Rachinger 2019)",
    ("Stem",): "the stem (Furukawa 2019)",
    ("Trim-and-fill",): "trim-and-fill (Duval and Tweedie 2000)",
    ("Selection",): "step-weight selection (Vevea and Hedges 1995)",
    ("Andrews-Kasy",): "selection with t errors (Andrews and Kasy 2019)",
    ("p-uniform",): "p-uniform* (van Aert and van Assen 2026)",
    ("Worst case",): "the worst case (Mathur and VanderWeele 2020)",
}


def methods(run: Analyses) -> Iterator[Part]:
    def paragraphs() -> list[Block]:
        texts = [" ".join(part(run)) for part in (_model, _further)]
        cited = [f"{key}. {words}." for key, words in _REFERENCES.items() if key in " ".join(texts)]
        return [*map(blocks.text, texts), Block("notes", cited)]

    yield "The methods", paragraphs


def _model(run: Analyses) -> Iterator[str]:
    fit, settings = run.fit, BayesView(run.fit).inference.settings
    grouped = BayesView(fit).description.has_two_levels
    yield from (f"{line}." for line in run.data.preparation)
    model = "the three-component model of Newbold et al. 2025, with between-study, within-study and sampling error"
    moderators = f", with the moderators {fit.formula.lstrip('~ ')}" if FitView(fit).design.has_moderators else ""
    model = model if grouped else "a random-effects model"
    yield f"We fitted {model}{moderators}, taking the standard errors as known."
    if check := run.get("check"):
        others = "a within-study sd for each study, and Student t study effects" if grouped else "Student t effects"
        kept = (
            "kept the one that was specified" if run.choices.named else "kept the simplest that no other beat clearly"
        )
        yield (
            f"We tested its residuals, compared the normal model with {len(check.comparison.fits) - 1} more flexible "
            f"({others}) by leaving out one study at a time (Vehtari et al. 2017), and {kept}."
        )
    yield f"Assumptions: {FitView(fit).assumptions}."
    yield "The priors were " + "; ".join(f"{name} ~ {words}" for name, words in fit.priors.items()) + "."
    if describe_method := BayesView(fit).engine.describe_method:
        yield describe_method(settings)
    yield f"We report posterior means and equal-tailed {percent(run.level)} intervals."
    if run.get("moments"):
        at_rho = " at rho = 0.5" if grouped and run.model.estimates_rho else ""
        yield (
            f"For comparison we computed the two-stage moment estimator (Newbold et al. 2025){at_rho}, with CR2 "
            "cluster-robust errors (Pustejovsky and Tipton 2018)."
        )


def _further(run: Analyses) -> Iterator[str]:
    varied = {
        "rho": "rho from 0 to 0.9, and estimated",
        "priors": "priors from a quarter to four times as wide",
        "influence": "each study left out",
    }
    if done := [words for name, words in varied.items() if run.get(name)]:
        yield f"We refitted with {'; with '.join(done)}."
    if run.get("regression"):
        yield "Marginal means set one moderator and average the rest over the data."
    if subsets := run.get("subsets"):
        yield (
            f"Inclusion probabilities come from averaging over the subsets of {len(subsets._space)} moderators under "
            "the same errors, with a dilution prior (George 2010)."
        )
    if average := run.get("average"):
        yield (
            f"The corrected estimate averages {len(average.models)} models by their marginal likelihoods, after Bartoš "
            "et al. 2023: no bias, step-weight selection (Vevea and Hedges 1995) by authors or by journals, and PET "
            "and PEESE (Stanley and Doucouliagos 2014)."
        )
    if result := run.get("corrections"):
        rows = result.estimates["estimate"].drop([UNCORRECTED, UNCORRECTED_BAYES]).dropna().index
        used = [words for starts, words in _CORRECTIONS.items() if rows.str.startswith(starts).any()]
        cuts = ", ".join(f"{step:g}" for step in result.selection.steps)
        yield (
            f"Single corrections, in the {result.selection.direction} direction and with selection steps at "
            f"p = {cuts}, were: {'; '.join(used) or 'none could be run'}."
        )
