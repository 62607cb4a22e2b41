"""The plot of the pooled estimate under ever stronger assumptions about publication bias."""

from __future__ import annotations

from matplotlib.axes import Axes

from bayes2sre.bias.average.result import BiasAverage
from bayes2sre.bias.correction.assumptions import AVERAGE
from bayes2sre.bias.correction.result import BiasCorrection, answer_row
from bayes2sre.bias.overview import BiasAnalysis
from bayes2sre.data.metadata import transform_of
from bayes2sre.errors import DataError
from bayes2sre.plots import style
from bayes2sre.plots.answer_plot import Line, answer_plot, height_of
from bayes2sre.text.docstrings import documented
from bayes2sre.text.rounding import with_interval


def assumption_lines(correction: BiasCorrection) -> list[Line]:
    """A line for each assumption that has an estimate. The answer's is the main one.

    Where the average's selection and funnel models disagree there is no main one, and each of the two has a line.
    """
    rows = correction.assumptions.dropna(subset="estimate")[["estimate", "se", "lower", "upper"]].iterrows()
    lines = [Line(str(label), row, "main" if label == answer_row(correction) else "assumed") for label, row in rows]
    if not isinstance(correction, BiasAverage):
        return lines
    if (rivals := correction._internals.inference.rivals(correction._internals.level)) is not None:
        after = [line.label for line in lines].index(AVERAGE) + 1
        names = "   by its selection models", "   by its funnel models"
        lines[after:after] = [
            Line(name, row, "corrected") for name, (_, row) in zip(names, rivals.iterrows(), strict=True)
        ]
    return lines


@documented
def assumptions(answer: BiasCorrection | BiasAnalysis, ax: Axes | None = None) -> Axes:
    """Plot the pooled estimate and its interval, from the fewest assumptions about publication bias to the most.

    Parameters
    ----------
    answer : BiasCorrection or BiasAnalysis
        The result of `correct_bias` or of `publication_bias`. The row that is its answer is drawn in bold, unless
        the selection and the funnel models of an average disagree.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    correction = answer.correction if isinstance(answer, BiasAnalysis) else answer
    if not isinstance(correction, BiasCorrection):
        raise DataError("The plot of assumptions needs a correction, from correct_bias or publication_bias.")
    lines, transform = assumption_lines(correction), transform_of(correction.data)
    figures = [with_interval(transform.back(line.row.drop("se")) if transform else line.row) for line in lines]
    ax = style.axes_for(ax, height_of(lines) + 0.2)
    answer_plot(lines, figures, correction.data, ax)
    style.pooled_axis(ax, "x", correction.data, correction._internals)
    return ax
