"""What the first screen says of money values: the median beside the mean, or that the data call for the log link."""

from __future__ import annotations

from bayes2sre.data.error_growth import error_growth, growth_notices
from bayes2sre.data.links import plain_mean
from bayes2sre.report import blocks
from bayes2sre.report.analyses import Analyses
from bayes2sre.report.blocks import Block
from bayes2sre.report.opening_scale import MainEstimate
from bayes2sre.results.link import median_of
from bayes2sre.text.advice import option
from bayes2sre.text.rounding import with_interval


def about_the_link(run: Analyses) -> Block:
    """The paragraph that follows the first sentence. It is empty for data that the link does not concern."""
    if run.data.link:
        return _mean_and_median(run)
    if notices := growth_notices(run.data):
        return blocks.alert(" ".join([str(notices[0]), *_figures_under_link(run)]))
    if (growth := error_growth(run.data)) is None or not growth.is_possible:
        return blocks.text("")
    return blocks.text(
        "The estimates are nearly all positive, and their errors grow with them. Selection can cause that. But if they "
        "are values such as money, whose errors grow by nature, this mean is likely too low: the plain mean of the "
        f"studies is {_plain_mean_words(run)}. Read such values with {option('link', 'log')}."
    )


def _plain_mean_words(run: Analyses) -> str:
    return MainEstimate(run).number_words(plain_mean(run.data))


def _mean_and_median(run: Analyses) -> Block:
    median = median_of((run.correction.found or run.fit).pooled(run.level))
    where = ", over the studies as they are and not at the average moderators" if run.design.has_moderators else ""
    return blocks.text(
        "A cost-benefit analysis adds values up, and so needs the mean. The median, which half of the true values lie "
        f"below, is {with_interval(median)}. The plain mean of the studies, which assumes nothing and is not "
        f"corrected, is {_plain_mean_words(run)}{where}."
    )


def _figures_under_link(run: Analyses) -> list[str]:
    """The mean and median that a report under the link would lead with, and the warnings that only they have."""
    if (linked := run.linked.found) is None:
        return []
    pooled, doubts = linked.pooled(run.level), [text for text in linked.warnings if text not in run.fit.warnings]
    advice = "" if doubts else ", and is the better figure to quote"
    mean = f"The mean is then {with_interval(pooled, run.level)}{advice}."
    return [mean, f"The median is {with_interval(median_of(pooled))}.", *doubts]
