"""What differs on Windows, as far as it can be simulated elsewhere."""

import io
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
import typer.core
from helpers import CASES, run_python

import bayes2sre as b2
from bayes2sre import files as _files
from bayes2sre.cli import app, main
from bayes2sre.text import advice as interface

BASE = CASES / "base.csv"


@pytest.fixture
def windows(monkeypatch):
    """Only the modules that ask are told, since pathlib and the libraries would break."""
    for module in (_files, interface, app):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32", argv=sys.argv, exit=sys.exit))


def test_arguments_arrive_as_typed(cli, monkeypatch):
    class Windows:
        name = "nt"

        def __getattr__(self, name):
            return getattr(__import__("os"), name)

    monkeypatch.setattr(typer.core, "os", Windows())
    monkeypatch.setenv("HOME", "/home/someone")
    result = cli("mom", BASE, "--formula", "~ 1", "--where", "year %% 2 == 0", "--json").json
    assert result["n_estimates"] == (pd.read_csv(BASE)["year"] % 2 == 0).sum()
    monkeypatch.setattr("os.path.expanduser", lambda text: text.replace("~", "C:\\Users\\"))
    assert cli("mom", BASE, "--formula", "~ kind", "--json").json["formula"] == "~ kind"


def test_effect_sizes_are_printed_in_utf8_whatever_the_code_page(tmp_path):
    (tmp_path / "in.csv").write_text("study,r,n\nČala,0.3,50\n研究,0.1,80\n", encoding="utf-8")
    options = ["--measure", "fisher_z", "--r", "r", "--n", "n"]
    out = run_python(
        "-m", "bayes2sre", "effect-sizes", tmp_path / "in.csv", *options, env={"PYTHONIOENCODING": "cp1252"}
    )
    assert b2.read(io.StringIO(out.stdout)).groups.tolist() == ["Čala", "研究"]


def test_redirected_results_are_in_utf8(monkeypatch, tmp_path):
    pd.read_csv(BASE).rename(columns={"kind": "Čala"}).to_csv(tmp_path / "in.csv", index=False)
    redirected = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", newline="\r\n", write_through=True)
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    monkeypatch.setattr(sys, "stdout", redirected)
    monkeypatch.setattr(sys, "argv", ["bayes2sre", "mom", str(tmp_path / "in.csv"), "--formula", "~ Čala"])
    with pytest.raises(SystemExit):
        main()
    assert "Formula: ~ Čala" in redirected.buffer.getvalue().decode()


@pytest.mark.parametrize("text", ["~ year", 'kind == "a b"', "C:\\My data\\"])
def test_advice_is_quoted_for_the_command_prompt(windows, text):
    assert interface.shell_word(text) == subprocess.list2cmdline([text])


def test_advice_quotes_what_the_command_prompt_would_act_on(windows):
    assert [interface.shell_word(text) for text in ("se>0", "a^2", "C:\\a.csv")] == ['"se>0"', '"a^2"', "C:\\a.csv"]


def test_single_quotes_are_explained(windows):
    with pytest.raises(b2.DataError, match="use double quotes"):
        app._check_quotes(["mom", "data.csv", "--formula", "'~", "year'"])
    app._check_quotes(["mom", "data.csv", "--where", "'t Hart' != study", "--formula", "~ year"])


@pytest.mark.parametrize("locked", ["open", "replace"])
def test_a_file_that_is_open_in_another_program(windows, monkeypatch, tmp_path, locked):
    def refuse(self, *arguments, **options):
        raise PermissionError(13, "Access is denied")

    (tmp_path / "table.csv").write_text("old")
    with monkeypatch.context() as patch:
        patch.setattr(Path, locked, refuse)
        with pytest.raises(b2.DataError, match="open in another program"):
            b2.export(pd.DataFrame({"a": [1]}), tmp_path / "table.csv")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("table.csv", "old")]


def test_a_name_that_windows_forbids(windows, tmp_path):
    with pytest.raises(b2.DataError, match="does not allow :"):
        b2.export(pd.DataFrame({"a": [1]}), tmp_path / "12:30.csv")


def test_the_input_is_not_overwritten_through_an_unexpanded_home_folder(cli, monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "data.csv").write_bytes(BASE.read_bytes())
    assert "is the input file" in cli("mom", "~/data.csv", "--export", "~/data.csv", status=2).err


def test_a_program_without_a_console(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert b2.fit_bayes(b2.read(BASE), engine="exact").pooled()["se"] > 0
