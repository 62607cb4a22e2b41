"""The commands that write the report and print a saved fit."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

import bayes2sre as b2
from bayes2sre.cli.options.model import CheckedModel, CheckedSampler, EngineName, Random
from bayes2sre.cli.options.output import Level, Output, check_outputs
from bayes2sre.cli.options.parsing import option
from bayes2sre.cli.options.questions import Questions, parse_scenario
from bayes2sre.cli.options.selection import Direction, RunSampling, Steps, bias_keywords
from bayes2sre.cli.options.table import Table
from bayes2sre.cli.printing import print_json, print_problem, show
from bayes2sre.text.advice import shell_word


def report(
    table: Table,
    model: CheckedModel,
    sampler: CheckedSampler,
    random: Random = None,
    output: Annotated[Path, option("Output", "Name of the HTML file to write.")] = Path("report.html"),
    figures: Annotated[
        Path | None, option("Output", "Also write every figure to this folder, as SVG.", metavar="FOLDER")
    ] = None,
    title: Annotated[str | None, option("Output", "Title at the top of the report.")] = None,
    json: Annotated[bool, option("Output", "Print the name of the file and the warnings as JSON.", "--json")] = False,
    level: Level = 0.95,
    engine: EngineName = "auto",
    steps: Steps = None,
    direction: Direction = None,
    sample: RunSampling = True,
    scenario: Annotated[
        str | None,
        option(
            "Model",
            'Open the report with the value at this site, such as "income=60000,local=1". To label it, start with a '
            "name and a colon.",
            metavar="COL=VALUE,...",
        ),
    ] = None,
) -> None:
    """Run the whole analysis, and write it as one self-contained HTML page."""
    import matplotlib

    from bayes2sre.bayes.engines.settings import Settings

    matplotlib.use("agg")
    check_outputs(table.file, output)
    data = table.read()
    seed = Settings(random_seed=sampler.seed).random_seed
    words = ["bayes2sre", *sys.argv[1:]]
    if sampler.seed is None:  # The page quotes a command that reproduces it.
        words += ["--seed", str(seed)]
    command = " ".join(map(shell_word, words))
    options = model.keywords(data) | bias_keywords(steps, direction, sample) | replace(sampler, seed=seed).keywords
    options |= {"direction": direction, "random": random, "figures": figures}
    if scenario is not None:
        name, values = parse_scenario(scenario)
        options["scenario"] = values if name == scenario else {name: values}
    b2.write_report(data, output=output, title=title, engine=engine, level=level, command=command, **options)
    if json:
        print_json({"output": str(output)})
    else:
        print(f"Wrote {output}")


def load(
    file: Annotated[Path, typer.Argument(help="NetCDF file that another command saved with --output.")],
    questions: Questions,
    out: Output,
) -> None:
    """Print a saved fit, or ask it about its moderators."""
    questions.check_outputs(str(file), out.export)
    result = b2.load(file)
    for text in result.warnings:
        print_problem("Warning", text)
    show(result, out, **questions.answers(result, out.level))
