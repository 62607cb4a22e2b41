"""The report's section on sensitivity."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from bayes2sre import plots
from bayes2sre.data.metadata import has_covariance, has_errors
from bayes2sre.plots.analysis_plots import MAX_INFLUENTIAL
from bayes2sre.plots.style import height_for
from bayes2sre.report import blocks
from bayes2sre.report.analyses import Analyses
from bayes2sre.report.blocks import Block, Part
from bayes2sre.report.notices import new_notices, scale_note
from bayes2sre.report.opening_checks import advice_on_rho, contradicts_rho
from bayes2sre.text.advice import option


def sensitivity(run: Analyses) -> Iterator[Part]:
    """The section on sensitivity to rho, to the priors and to single studies."""

    about_sds = " The sds are in logs." if run.data.link else ""

    def to_rho() -> list[Block]:
        if has_covariance(run.data):
            return [blocks.text("The covariance of the sampling errors is known, so there is no rho to vary.")]
        if (result := run.rho.result()) is None or result.rho_posterior is None:
            return [blocks.text("With one estimate per study, the correlation rho plays no part.")]
        assumed = run.model.rho
        words = ["The sampling errors of a study's estimates have a correlation, rho, that is rarely reported."]
        if isinstance(assumed, int | float):
            words.append(f"This report assumes that it is {assumed:g}.")
        words.append(result.learned)
        if contradicts_rho(run) and not advice_on_rho(run).content:
            words.append(
                f"That is at odds with the assumption, though {option('rho', 'estimate')} would change the estimate as "
                "reported little."
            )
        caption = f"The Bayesian fit at each ρ.{about_sds}"
        if result.evidence is not None:
            caption += " A difference of 2 or more in log evidence (log marginal likelihood) is worth noting."
        return [
            blocks.text(" ".join([*words, result.conclusion]) + scale_note(run)),
            blocks.figure(partial(plots.rho_sensitivity, result), "The pooled estimate at each assumed ρ."),
            blocks.table(result.wide().rename("{:g}".format), caption, run.level),
        ]

    def to_priors() -> list[Block]:
        result = run.priors.result()
        scaling = (
            "Each parameter's sensitivity to the prior and to the likelihood, by ArviZ's power-scaling. A sensitivity "
            "to the prior above 0.05 is a concern."
        )
        return [
            blocks.text(result.conclusion + scale_note(run)),
            blocks.table(
                result.table.rename("× {:g}".format),
                f"The pooled estimate under narrower and wider priors.{about_sds}",
                run.level,
            ),
            *([] if result.power_scaling is None else [blocks.table(result.power_scaling, scaling)]),
        ]

    def to_studies() -> list[Block]:
        if (result := run.influence.result()) is None:
            return []
        height = height_for(min(MAX_INFLUENTIAL, run.data.n_groups))
        return [
            blocks.text(result.conclusion + scale_note(run)),
            blocks.wide_figure(partial(plots.influence, result), "The most influential studies.", height),
        ]

    def refit_warnings() -> Block:
        return blocks.warning_box(new_notices(run, run.rho.found, run.priors.found, run.influence.found))

    if has_errors(run.data):
        yield "The sensitivity to rho", to_rho
    yield "The sensitivity to the priors", to_priors
    yield "The influence of single studies", to_studies
    yield "The refits' warnings", refit_warnings
