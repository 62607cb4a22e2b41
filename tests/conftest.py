import io
import json
import os
import sys
from types import SimpleNamespace

import pytest
from helpers import dataset
from hypothesis import settings

import bayes2sre as b2
from bayes2sre.cli import main

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=200)
settings.load_profile("seeded")


@pytest.fixture
def assink():
    return dataset("assink2016")


@pytest.fixture
def vsl():
    return dataset("vsl")


@pytest.fixture
def exact(assink):
    return b2.fit_bayes(assink, engine="exact", random_seed=0)


@pytest.fixture
def cli(capsys, monkeypatch):
    def run(*arguments, status=0, stdin=b""):
        monkeypatch.setattr(sys, "argv", ["bayes2sre", *map(str, arguments)])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        return SimpleNamespace(out=out, err=err, json=json.loads(out) if "--json" in arguments and not status else None)

    return run
