"""The report's methods paragraph: what was run, with references from `bibliography.md`, which the manual shares."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cache
from importlib.resources import files

from bayes2sre.bias.average.result import BiasAverage
from bayes2sre.catalogue import METHODS
from bayes2sre.data.metadata import has_errors
from bayes2sre.report import blocks
from bayes2sre.report.analyses import Analyses
from bayes2sre.report.blocks import Block, Part
from bayes2sre.text.phrases import counted
from bayes2sre.text.rounding import percent


def methods(run: Analyses) -> Iterator[Part]:
    """The section on methods: two paragraphs and their references."""

    def paragraphs() -> list[Block]:
        texts = [" ".join(part(run)) for part in (_model_sentences, _analysis_sentences)]
        return [*map(blocks.text, texts), Block("notes", references_for(" ".join(texts)))]

    yield "The methods", paragraphs


def _model_sentences(run: Analyses) -> Iterator[str]:
    """The sentences on the model, its priors and how it was fitted."""
    fit, internals = run.fit, run.fit._internals
    grouped = internals.description.has_two_levels
    yield from (f"{line}." for line in run.data.preparation)
    model = "the three-component model of Newbold et al. 2025, with between-study, within-study and sampling error"
    moderators = f", with the moderators {fit.formula.lstrip('~ ')}" if internals.design.has_moderators else ""
    model = model if grouped else "a random-effects model"
    if not has_errors(run.data):
        model = "a model with between-study and within-study effects" if grouped else model
        yield f"We fitted {model}{moderators}."
        if run.data.link:
            yield (
                "It was fitted to the logs of the values. The median is the exponential of the regression, and the "
                "mean is that times the average ratio of the values to their medians, with each study counted equally."
            )
    else:
        yield f"We fitted {model}{moderators}, taking the standard errors as known."
    if run.data.link and has_errors(run.data):
        yield (
            "The model was fitted to working estimates, which linearise the log of each true value. The mean averages "
            "the expected true values within each study and then over the studies, and the median is the exponential "
            "of the regression."
        )
    if (check := run.check.found) and len(check.comparison.fits) > 1:
        others = "Student t study effects"
        if grouped:
            others = f"a separate within-study variance for each study, without and with {others}"
        alternatives = counted(len(check.comparison.fits) - 1, "more flexible model")
        kept = (
            "kept the one that was specified"
            if run.choices.model_was_given
            else "kept the simplest that no other clearly beat"
        )
        yield (
            f"We tested its residuals, compared the normal model with {alternatives} ({others}) by "
            f"leave-one-study-out cross-validation (Vehtari et al. 2017), and {kept}."
        )
    yield f"Assumptions: {internals.assumptions}."
    yield "The priors were " + "; ".join(f"{name} ~ {words}" for name, words in fit.priors.items()) + "."
    yield internals.engine.method.format_map(vars(internals.inference.settings))
    yield f"We report posterior means and equal-tailed {percent(run.level)} intervals."
    if run.moments.found:
        at_rho = " at rho = 0.5" if grouped and run.model.estimates_rho else ""
        yield (
            f"For comparison we computed the two-stage moment estimator (Newbold et al. 2025){at_rho}, with CR2 "
            "cluster-robust standard errors (Pustejovsky and Tipton 2018)."
        )


def _analysis_sentences(run: Analyses) -> Iterator[str]:
    """The sentences on the further analyses. One that failed or was skipped is not mentioned."""
    is_partial = run.influence.found and len(run.influence.found.table) < run.data.n_groups
    refits = {
        "rho from 0 to 0.9, and with rho estimated": run.rho.found,
        "priors from a quarter to four times as wide": run.priors.found,
        f"each {'of the most influential studies' if is_partial else 'study'} left out": run.influence.found,
    }
    if done := [words for words, result in refits.items() if result]:
        yield f"We refitted with {'; with '.join(done)}."
    if run.full_design.has_moderators and run.regression.found:
        yield "Marginal means fix one moderator and average the others over the data."
    if subsets := run.subsets.found:
        count = len(subsets._internals.inference.space)
        yield (
            f"Inclusion probabilities come from averaging over the subsets of {count} moderators under the same "
            "error structure, with a dilution prior (George 2010)."
        )
    if isinstance(correction := run.correction.found, BiasAverage):
        hacking = "" if correction._internals.description.has_two_levels else ", p-hacking (Moss and De Bin 2023)"
        yield (
            f"The corrected estimate averages {len(correction.models)} models by their marginal likelihoods, after "
            f"Bartoš et al. 2023: no bias, step-weight selection (Vevea and Hedges 1995){hacking}, and PET and PEESE "
            "(Stanley and Doucouliagos 2014)."
        )
    elif correction:
        yield (
            "The corrected estimate refits the model with inverse selection weights, after Mathur and VanderWeele "
            "2020. Unlike theirs, the weights were measured from the jumps in the density of the z-statistics, and "
            "the between-study variance was estimated again under them. It is a posterior median."
        )
    if result := run.corrections.found:
        rows = result.estimates["estimate"].dropna().index
        used = dict.fromkeys(method.cited_as for method in METHODS if method.cited_as and method.row in rows)
        cuts = ", ".join(f"{step:g}" for step in result.selection.steps)
        yield (
            f"Single corrections, in the {result.selection.direction} direction and with selection steps at "
            f"p = {cuts}, were: {'; '.join(used) or 'none could be run'}."
        )


@cache
def bibliography() -> dict[str, str]:
    """Each work's title, journal and DOI as plain text, by its citation, such as "Vevea and Hedges 1995"."""
    text = (files("bayes2sre.report") / "bibliography.md").read_text(encoding="utf-8")
    entries = re.findall(r"^- \*\*(.+?)\.\*\* (.+)", text.replace("\n  ", " "), re.MULTILINE)
    return {
        citation: re.sub(r"<https://doi\.org/(.+)>", r"doi:\1", source).replace("\\", "")
        for citation, source in entries
    }


def references_for(text: str) -> list[str]:
    """The full reference for each work that a text cites as "Authors year"."""
    return [f"{citation}. {source}" for citation, source in bibliography().items() if citation in text]
