"""The help is quick to print, and is written for a newcomer."""

import re

import pytest
import typer.main
from helpers import run_python

from bayes2sre.bayes.engines.choice import ENGINE_CHOICES
from bayes2sre.cli.app import app
from bayes2sre.moderators.inference import ENGINE_CHOICES as MODERATOR_ENGINE_CHOICES
from bayes2sre.simulation.study import STUDIES

COMMANDS = typer.main.get_command(app).commands


def test_help_imports_nothing_heavy():
    log = run_python("-X", "importtime", "-m", "bayes2sre", "--help").stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "bayes2sre.cli.app" in imported
    assert not imported & {"numpy", "pandas", "scipy", "matplotlib", "numba", "pymc", "arviz"}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_text_is_a_sentence_that_quotes_for_any_shell(cli, name):
    assert "Usage" in cli(name, "--help").out
    texts = [COMMANDS[name].help, *(parameter.help for parameter in COMMANDS[name].params)]
    for text in texts:
        assert re.fullmatch(r"[A-Z].*\.", text, flags=re.S), text
        assert " '" not in text, "Windows' command prompt does not understand single quotes."
    for abbreviation in ("PET", "PEESE", "LOO", "REML", "MAIVE", "RMSE"):
        if any(abbreviation in text for text in texts):
            assert any(f"({abbreviation})" in text for text in texts), f"{abbreviation} is not spelled out."


@pytest.mark.parametrize(
    ("command", "option", "choices"),
    [
        ("fit", "engine", ENGINE_CHOICES),
        ("moderators", "engine", MODERATOR_ENGINE_CHOICES),
        ("simulate", "study", STUDIES),
    ],
)
def test_help_lists_every_choice(command, option, choices):
    """The lists are written out in the help, since importing them would be slow."""
    (text,) = (parameter.help for parameter in COMMANDS[command].params if parameter.name == option)
    assert set(choices) <= set(re.findall(r"[\w-]+", text))
