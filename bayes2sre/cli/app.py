"""The program: it lists the commands, runs the one that was asked for, and turns errors into exit codes."""

import inspect
import sys
from collections.abc import Callable
from typing import Annotated

import typer

import bayes2sre as b2
from bayes2sre.cli.commands.checking import check, sensitivity
from bayes2sre.cli.commands.correcting import bias, heckman, sweep
from bayes2sre.cli.commands.effect_sizes import EffectSizesCommand, effect_sizes
from bayes2sre.cli.commands.estimate import estimate
from bayes2sre.cli.commands.fitting import compare, fit, mom
from bayes2sre.cli.commands.moderators import moderators
from bayes2sre.cli.commands.reporting import load, report
from bayes2sre.cli.commands.trying import demo, simulate
from bayes2sre.cli.options.parsing import Command, option, with_groups
from bayes2sre.cli.printing import plain_warnings, prepare_streams, print_problem
from bayes2sre.errors import Bayes2SREError, DataError, raise_if_interrupted
from bayes2sre.text.advice import command_line

_STAGES: dict[str, tuple[Callable[..., None], ...]] = {
    "1. Read": (effect_sizes,),
    "2. Fit": (compare, fit, mom, estimate),
    "3. Check": (check, sensitivity),
    "4. Correct": (bias, sweep, heckman),
    "5. Explain": (moderators,),
    "6. Report": (report, load),
    "Try it out": (demo, simulate),
}
"""The commands, under their headings in `bayes2sre --help`."""

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode="rich")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"bayes2sre {b2.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, option(None, "Print the version and exit.", "--version", callback=_print_version)] = False,
) -> None:
    """Meta-analysis with many estimates per study. To see an example, run: bayes2sre demo"""


def _help_of(command: Callable[..., None]) -> str:
    """A command's docstring with each paragraph on one line, since Typer would keep the line breaks of the source."""
    paragraphs = (inspect.getdoc(command) or "").split("\n\n")
    return "\n\n".join(paragraph.replace("\n", " ") for paragraph in paragraphs)


def _add_commands() -> None:
    for stage, commands in _STAGES.items():
        for command in commands:
            parser = EffectSizesCommand if command is effect_sizes else Command
            app.command(cls=parser, help=_help_of(command), rich_help_panel=stage)(with_groups(command))


_add_commands()


def _check_quotes(arguments: list[str]) -> None:
    """Explain what Windows' command prompt does to an argument in single quotes: it splits it at each space."""
    if sys.platform != "win32":
        return
    for position, word in enumerate(arguments):
        if word.startswith("'") and word.count("'") == 1 and any(w.endswith("'") for w in arguments[position + 1 :]):
            raise DataError(
                f'The argument that starts with {word} was split at a space. On Windows, use double quotes: "~ year".'
            )


def main() -> None:
    """Run the command in `sys.argv`. Bad input exits with status 2, a method that fails with 1, and Ctrl-C with 130."""
    prepare_streams()
    try:
        try:
            with plain_warnings(), command_line():
                _check_quotes(sys.argv[1:])
                # On Windows, Typer would expand the ~ of a formula to the home folder, and %% to %.
                app(sys.argv[1:], prog_name="bayes2sre", windows_expand_args=False)
        except Exception as error:
            raise_if_interrupted(error)
            raise
    except KeyboardInterrupt:
        sys.exit(130)
    except Bayes2SREError as error:
        print_problem("Error", error)
        sys.exit(2 if isinstance(error, DataError) else 1)
    except MemoryError:
        print_problem("Error", "There is not enough memory. Use fewer draws, rows or moderators.")
        sys.exit(1)
