"""The options that describe the model, and how it is fitted."""

from dataclasses import dataclass
from typing import Annotated, Any

import bayes2sre as b2
from bayes2sre.cli.options.parsing import option, warn_unused
from bayes2sre.errors import DataError

_WITHIN = "Fit one within-study variance for all studies (equal), or a separate one for each study (free)."
_TAILS = "Distribution of the true study effects. Student's t is robust to outliers."
_CHOSEN_BY_CHECK = "By default, the model check chooses."


def _column_names(given: list[str] | None) -> list[str]:
    """Split the values of a repeated option at their commas.

    No values give an empty list, which Typer turns into None. Its older releases fail if a callback returns None.
    """
    return [name.strip() for text in given or () for name in ([text] if "|" in text else text.split(","))]


Random = Annotated[
    list[str] | None,
    option(
        "Model",
        "Add a random effect for this column, such as country. Write study/sample for one that is nested in another. "
        'Can be repeated. Or give a random slope, as "1 + dose | study", or outcomes, as "0 + outcome | study".',
        metavar="COL",
        callback=_column_names,
    ),
]
EngineName = Annotated[
    str,
    option(
        "Bayesian fit",
        "How to compute the posterior: nuts (the No-U-Turn sampler), exact (numerical integration, for the simpler "
        "models), importance (importance sampling), auto (exact if possible, otherwise nuts) or quick (exact, "
        "importance or nuts, whichever works first).",
        metavar="NAME",
    ),
]
Convention = Annotated[
    str,
    option(
        "Model",
        "Version of the moment estimator: published follows its authors' code, and equations follows the equations "
        "printed in their paper.",
        metavar="NAME",
    ),
]


@dataclass
class Model:
    """The moderators and the covariance within studies, which Bayesian and frequentist fits share."""

    formula: Annotated[
        str, option("Model", 'Formula of the moderators, such as "~ year + method"; ~ 1 means none.')
    ] = "~ 1"
    rho: Annotated[
        str | None,
        option(
            "Model",
            "Correlation between the sampling errors of estimates from the same study. Give a number, a column that "
            'is constant within studies, or "estimate" to estimate it in a Bayesian fit.',
            show_default="0.5",
        ),
    ] = None
    within: Annotated[str, option("Model", _WITHIN, metavar="equal|free")] = "equal"

    def rho_for(self, data: "b2.MetaData") -> Any:
        """Parse --rho into a number, the word "estimate", or a value for each study from a column of `data`."""
        from bayes2sre.data.metadata import DEFAULT_RHO, rho_in_column

        if self.rho is None:
            return DEFAULT_RHO
        try:
            return float(self.rho)
        except ValueError:
            return self.rho if self.rho == "estimate" else rho_in_column(self.rho, data)

    def keywords(self, data: "b2.MetaData") -> dict[str, Any]:
        """These options as the arguments of a fitting function."""
        return {"formula": self.formula, "rho": self.rho_for(data), "within": self.within}


@dataclass
class StandardErrors:
    """The kind of standard errors for a frequentist fit."""

    vcov: Annotated[
        str | None,
        option(
            "Standard errors",
            "Kind of standard errors: CR2, CR1 or CR0 (cluster-robust by study), model (model-based), bootstrap "
            "(resampling whole studies) or wild (the wild cluster bootstrap). The default depends on the estimator.",
            metavar="NAME",
        ),
    ] = None
    replicates: Annotated[int, option("Standard errors", "Number of bootstrap replicates.")] = 1000
    seed: Annotated[int, option("Standard errors", "Random seed for the bootstrap and for --predict-draws.")] = 0

    @property
    def keywords(self) -> dict[str, Any]:
        """These options as the arguments of an estimator that runs its own bootstrap."""
        return {"replicates": self.replicates, "random_seed": self.seed} | ({"vcov": self.vcov} if self.vcov else {})

    def resampled(self, fit: "b2.FrequentistFit") -> "b2.FrequentistFit":
        """Bootstrap a fit if that was asked for. This serves the estimators that have no bootstrap of their own."""
        if self.vcov == "bootstrap":
            return fit.bootstrap(self.replicates, self.seed)
        warn_unused(self, "it is for --vcov bootstrap", "replicates", "seed")
        return fit

    @property
    def analytic(self) -> str | None:
        """The `vcov` to give such an estimator, before `resampled` is applied to its fit."""
        return None if self.vcov == "bootstrap" else self.vcov


@dataclass
class Sampler:
    """The options that only a Bayesian fit takes: its extensions of the model, its priors and its sampler."""

    tails: Annotated[str, option("Model", _TAILS, metavar="normal|t")] = "normal"
    scale: Annotated[
        str | None,
        option("Model", 'Formula of moderators for the within-study standard deviation, such as "~ log(se)".'),
    ] = None
    prior: Annotated[
        list[str] | None,
        option(
            "Bayesian fit",
            'Set the prior of one parameter, such as "sigma_eta=HalfNormal(5)". Can be repeated.',
            metavar="NAME=DIST",
        ),
    ] = None
    seed: Annotated[int | None, option("Bayesian fit", "Random seed, which makes the run repeatable.")] = None
    draws: Annotated[int, option("Bayesian fit", "Number of posterior draws per chain.")] = 1000
    tune: Annotated[int, option("Bayesian fit", "Number of tuning (warm-up) steps per chain.")] = 400
    chains: Annotated[int, option("Bayesian fit", "Number of Markov chains.")] = 4
    cores: Annotated[int | None, option("Bayesian fit", "Number of processor cores to use. The default is all.")] = None
    target_accept: Annotated[
        float,
        option("Bayesian fit", "Target acceptance rate of the No-U-Turn sampler. Raise it if there are divergences."),
    ] = 0.9

    @property
    def keywords(self) -> dict[str, Any]:
        """These options as the arguments of `fit_bayes`."""
        priors = {}
        for text in self.prior or []:
            # Both sides may hold an equals sign of their own, but a distribution has just one pair of brackets.
            name, equals, _ = text[: text.rfind("(")].rpartition("=")
            if not equals or name.strip() in priors:
                raise DataError(
                    f'--prior takes NAME=DIST once for each name, such as "sigma_eta=HalfNormal(5)"; got {text!r}.'
                )
            priors[name.strip()] = text[len(name) + 1 :]
        unchanged = {
            name: getattr(self, name)
            for name in ("tails", "scale", "draws", "tune", "chains", "cores", "target_accept")
        }
        return {"priors": priors or None, "random_seed": self.seed, **unchanged}


@dataclass
class CheckedModel(Model):
    """The model of a report or a correction, where the model check chooses --within unless it is given."""

    within: Annotated[str | None, option("Model", f"{_WITHIN} {_CHOSEN_BY_CHECK}", metavar="equal|free")] = None  # type: ignore[assignment]


@dataclass
class CheckedSampler(Sampler):
    """The Bayesian options of a report or a correction, where the check chooses --tails unless it is given."""

    tails: Annotated[str | None, option("Model", f"{_TAILS} {_CHOSEN_BY_CHECK}", metavar="normal|t")] = None  # type: ignore[assignment]
