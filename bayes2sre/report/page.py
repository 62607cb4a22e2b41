"""The self-contained HTML report."""

from __future__ import annotations

import platform
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import resources
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
from rich.console import Console

from bayes2sre._files import PathLike, check_writable, write_text
from bayes2sre._version import __version__
from bayes2sre.bayes.fits import BayesRho, ModelOptions, fit_model
from bayes2sre.core.steps import StepSelection
from bayes2sre.data.metadata import MetaData
from bayes2sre.errors import InferenceWarning, caught_notices, check_fraction, emit
from bayes2sre.report.blocks import Block
from bayes2sre.report.sections import SECTIONS, Analyses, render

_PACKAGES = ("numpy", "scipy", "pandas", "pymc", "nutpie", "arviz")


def write_report(
    data: MetaData,
    formula: str = "~ 1",
    *,
    output: PathLike = "report.html",
    title: str | None = None,
    rho: BayesRho = 0.5,
    within: str = "equal",
    tails: str = "normal",
    scale: str | None = None,
    priors: Mapping[str, Any] | None = None,
    direction: str = "positive",
    steps: Sequence[float] | None = None,
    engine: str = "auto",
    sample: bool = True,
    level: float = 0.95,
    command: str | None = None,
    **sampler: Any,
) -> Path:
    """Run the whole analysis and write it as one HTML page that needs no other file and no network.

    `direction`, `steps`, `sample` and `level` are those of `publication_bias`; the rest are those of `fit_bayes`.
    `command` replaces the Python call that the page gives for repeating it.
    """
    path = check_writable(output)
    model, settings = ModelOptions.split(
        sampler, rho=rho, within=within, tails=tails, scale=scale, priors=priors, selection=None
    )
    StepSelection(steps, direction)  # refuses bad options before any work is done
    check_fraction("level", level)
    bias_options = {"direction": direction, "steps": steps, "sample": sample}
    console = Console(file=sys.stderr, quiet=not settings.progressbar)
    with caught_notices() as notices, console.status("Fitting") as status:
        fit = fit_model(model.design(data, formula), model, replace(settings, progressbar=False), engine)
        run = Analyses(fit._at_level(level), model, bias_options)
        sections: dict[str, list[Block]] = {}
        for heading, parts in SECTIONS.items():
            status.update("Fitting every model (the first run also compiles them)" if not sections else heading)
            sections[heading] = render(parts(run))

    call = {"rho": rho, "within": within, "tails": tails, "scale": scale, "priors": priors, **bias_options}
    call |= {"engine": engine, "level": level, **sampler, "random_seed": settings.random_seed}
    versions = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    sections["To repeat this"] = [
        Block("code", command or _python_call(data, formula, path, call)),
        Block(
            "text",
            f"Seed {settings.random_seed}. bayes2sre {__version__}, Python {platform.python_version()}, {versions}.",
        ),
    ]
    source = (resources.files("bayes2sre.report") / "page.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True).from_string(
        source
    )
    heading = title or f"Meta-analysis of {data.columns['estimate']}"
    write_text(path, template.render(title=heading, source=data.source, sections=sections))

    failures = dict.fromkeys(
        block.content for blocks in sections.values() for block in blocks if block.kind == "failure"
    )
    emit([*notices, *(InferenceWarning(f"In the report: {failure}") for failure in failures)])
    return path


def _python_call(data: MetaData, formula: str, path: Path, options: dict[str, Any]) -> str:
    arguments = ", ".join(f"{name}={value!r}" for name, value in options.items())
    about = "\n".join(f"# {line}" for line in data._describe())
    return f"{about}\nbayes2sre.write_report(data, {formula!r}, output={path.name!r}, {arguments})"
