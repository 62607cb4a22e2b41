"""The options that describe publication selection."""

import functools
from dataclasses import dataclass
from typing import Annotated, Any

import bayes2sre as b2
from bayes2sre.cli.options.parsing import option, parse_numbers

Steps = Annotated[
    str | None,
    option(
        "Selection", "The p-values at which the probability of publication changes, such as 0.025,0.5.", metavar="P,..."
    ),
]
Direction = Annotated[
    str | None,
    option(
        "Selection",
        "Which results publication favours: positive (the default), negative or two-sided.",
        metavar="NAME",
    ),
]
RunSampling = Annotated[
    bool,
    option(
        "Selection",
        "Run the correction for bias and the other fits that need sampling. --no-sample skips them to save time.",
    ),
]


@dataclass
class Selection:
    """A step-function selection model, which is added to the fit if any of these options is given."""

    steps: Steps = None
    direction: Direction = None
    mechanism: Annotated[
        str | None,
        option(
            "Selection",
            "How results go missing: search (each estimate is redone until one is kept), headline (a study is judged "
            "by one of its estimates), both (search, then headline), censor (each estimate is kept or lost "
            "separately), study (a whole study is judged by all its estimates) or p-hacking (with one estimate per "
            "study, some studies redraw their sampling errors until they are significant).",
            metavar="NAME",
        ),
    ] = None
    monotone: Annotated[
        bool, option("Selection", "Require the probability of publication to fall as the p-value rises.")
    ] = True
    weights: Annotated[
        str | None,
        option(
            "Selection",
            "Fix the relative probabilities of publication, one for each interval of p-values, such as 1,0.5.",
            metavar="W,...",
        ),
    ] = None

    def build(self, mechanism: str = "search") -> Any:
        """Build the `selection` argument of a fit, with `mechanism` as the default for --mechanism."""
        weights = None if self.weights is None else parse_numbers(self.weights, "--weights")
        cuts = None if self.steps is None else parse_numbers(self.steps, "--steps")
        stage = functools.partial(
            b2.StepSelection, cuts, self.direction or "positive", monotone=self.monotone, weights=weights
        )
        if self.mechanism == "both":
            return [stage(mechanism="search"), stage(mechanism="headline")]
        return stage(mechanism=self.mechanism or mechanism)

    def if_asked(self) -> Any:
        """Build the `selection` argument of a fit, or return None if no selection option was given."""
        return None if self == type(self)() else self.build()


def bias_keywords(steps: str | None, direction: str | None, sample: bool) -> dict[str, Any]:
    """Turn --steps, --direction and --sample into the arguments of `publication_bias`."""
    return {
        "steps": None if steps is None else parse_numbers(steps, "--steps"),
        "direction": direction or "positive",
        "sample": sample,
    }
