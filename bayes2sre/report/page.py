"""The self-contained HTML report."""

from __future__ import annotations

import platform
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib import resources
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
from rich.console import Console

from bayes2sre._version import __version__
from bayes2sre.bayes.engines.choice import ENGINE_CHOICES
from bayes2sre.bayes.engines.settings import Settings
from bayes2sre.bayes.fit.fitting import options_among
from bayes2sre.bayes.model.options import BayesRho
from bayes2sre.bias.average.fits import BiasOptions
from bayes2sre.core.steps import StepSelection
from bayes2sre.data.formulas.levels import Random
from bayes2sre.data.metadata import DEFAULT_RHO, MetaData, describe_data, has_covariance
from bayes2sre.errors import (
    caught_notices,
    check_choice,
    check_fraction,
    distinct,
    emit,
    not_among,
)
from bayes2sre.files import PathLike, check_writable, make_folder, warn_of_suffix, write_text
from bayes2sre.report import sections as parts
from bayes2sre.report.analyses import Analyses, Choices
from bayes2sre.report.bias_section import bias
from bayes2sre.report.blocks import Block, name_figures, render, without_repeats
from bayes2sre.report.methods import methods
from bayes2sre.report.moderators_section import moderators
from bayes2sre.report.notices import cautions
from bayes2sre.report.opening import answer
from bayes2sre.report.sensitivity_section import sensitivity
from bayes2sre.report.site import transfer_errors
from bayes2sre.text.advice import in_report
from bayes2sre.text.docstrings import documented

_PACKAGES = ("numpy", "scipy", "pandas", "pymc", "nutpie", "arviz")
_SECTIONS = {
    "The data as read": parts.data_as_read,
    "Does the model fit?": parts.model_check,
    "Moment and Bayesian estimates": parts.moments_and_bayes,
    "Publication bias": bias,
    "Moderators": moderators,
    "Transfer errors": transfer_errors,
    "Heterogeneity": parts.heterogeneity,
    "Sensitivity": sensitivity,
    "Diagnostics": parts.diagnostics,
    "Methods": methods,
}


@documented
def write_report(
    data: MetaData,
    formula: str = "~ 1",
    *,
    output: PathLike = "report.html",
    title: str | None = None,
    rho: BayesRho = DEFAULT_RHO,
    within: str | None = None,
    tails: str | None = None,
    scale: str | None = None,
    random: Random = None,
    priors: Mapping[str, Any] | None = None,
    direction: str | None = None,
    steps: Sequence[float] | None = None,
    engine: str = "auto",
    sample: bool = True,
    level: float = 0.95,
    scenario: Mapping[str, Any] | None = None,
    figures: PathLike | None = None,
    command: str | None = None,
    **sampler: Any,
) -> Path:
    """Run the whole analysis, and write it as one HTML page that needs no other file and no network.

    It checks the model and uses the one that the check prefers, unless `within`, `tails` or `engine="exact"` names one.
    Its first screen gives the answer of `correct_bias`.

    Parameters
    ----------
    output : path
        The file to write.
    title : str
        The title at the top of the page.
    direction : {"positive", "negative", "two-sided"}
        Which significant results are favoured. Without it the positive ones are, and the page warns if most estimates
        are negative.
    engine : str
        How the main fit is computed, as in `fit_bayes`. Here `"auto"` means `"quick"`.
    scenario : mapping
        The moderators at a policy site, as in `Fit.scenario`, or that mapping under the site's name. The page then
        opens with the value there, and gives the transfer errors.
    figures : path
        A folder in which to write every figure as SVG. It is made if need be, and files of the same names are replaced.
    command : str
        The command that the page gives for repeating it, in place of the Python call.

    Returns
    -------
    pathlib.Path
        The file that was written.
    """
    path = check_writable(output)
    warn_of_suffix(output, "HTML", (".html", ".htm"))
    asked = {"rho": rho, "within": within, "tails": tails, "scale": scale, "random": random, "priors": priors}
    model, settings = options_among(
        {name: x for name, x in asked.items() if x is not None} | {"selection": None}, sampler
    )
    StepSelection(steps, direction or "positive")  # refuses bad options before any work is done
    check_fraction("level", level)
    check_choice("engine", engine, list(ENGINE_CHOICES))
    folder = None if figures is None else make_folder(figures)
    choices = Choices(
        model=model,
        model_was_given=bool(within or tails) or engine == "exact",
        settings=replace(settings, progressbar=False),
        engine="quick" if engine == "auto" else engine,
        bias=BiasOptions(direction or "positive", steps),
        direction_was_given=direction is not None,
        sample=sample,
        level=level,
        scenario=scenario,
    )
    # The analyses' warnings are held back, and those that reach the page are issued at the end.
    with caught_notices(), in_report(), _progress(settings) as announce:
        run = Analyses(data, formula, choices, announce)
        opening, warnings = render(answer(run)), render(cautions(run))
        sections: dict[str, list[Block]] = {}
        for heading, section in _SECTIONS.items():
            announce(f"Writing: {heading}")
            sections[heading] = render(section(run))

    asked = {name: x for name, x in asked.items() if name != "rho" or not has_covariance(data)}
    call = asked | {"direction": direction, "steps": steps, "sample": sample, "engine": engine, "level": level}
    call |= {} if scenario is None else {"scenario": scenario}
    call |= {**sampler, "random_seed": settings.random_seed}
    versions = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    sections["To repeat this"] = [
        Block("code", command or _python_call(data, formula, path, call)),
        Block(
            "text",
            f"Seed {settings.random_seed}. bayes2sre {__version__}, Python {platform.python_version()}, {versions}.",
        ),
    ]
    said: list[str] = []
    opening, warnings = without_repeats(opening, said), without_repeats(warnings, said)
    sections = {name: without_repeats(blocks, said) for name, blocks in sections.items()}
    every = [*opening, *warnings, *(block for blocks in sections.values() for block in blocks)]
    drawn = name_figures(every)
    source = (resources.files("bayes2sre.report") / "page.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True).from_string(
        source
    )
    heading = title or f"Meta-analysis of {data.columns['estimate']}"
    sections = {name: blocks for name, blocks in sections.items() if blocks}
    write_text(
        path, template.render(title=heading, source=data.source, opening=opening, cautions=warnings, sections=sections)
    )

    for figure in drawn if folder else ():
        write_text(Path(str(folder), figure.name), figure.svg)
    shown = distinct(notice for block in every for notice in block.notices)
    emit(not_among(shown, data.notices))  # Those were issued on reading.
    return path


@contextmanager
def _progress(settings: Settings) -> Iterator[Callable[[str], None]]:
    """Yield a function that shows the current step on standard error, unless progress bars are off."""
    console = Console(file=sys.stderr, quiet=not settings.progressbar)
    with console.status("") as status:
        yield status.update if console.is_terminal else console.print


def _python_call(data: MetaData, formula: str, path: Path, options: dict[str, Any]) -> str:
    """The call that repeats this report, under comments that describe its data."""
    arguments = ", ".join(f"{name}={value!r}" for name, value in options.items())
    about = "\n".join(f"# {line}" for line in describe_data(data))
    return f"{about}\nbayes2sre.write_report(data, {formula!r}, output={path.name!r}, {arguments})"
