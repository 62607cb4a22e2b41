"""The script that fetches the public data, against a local server."""

import functools
import hashlib
import http.server
import io
import re
import threading
import zipfile

import fetch_data
import numpy as np
import pandas as pd
import pytest
from helpers import LITERATURES, ROOT, run_python, shared_file
from public_data import SOURCES, is_present

PUBLISHED = list(SOURCES.index[SOURCES["prepared"] == "as published"])


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A server laid out as GitHub's is. `publish` puts a file's source on it, and `fetch` runs the script."""

    class Server(http.server.ThreadingHTTPServer):
        folder = tmp_path / "data"

        def publish(self, name, content):
            path = tmp_path.joinpath("served", *SOURCES.loc[name, ["repository", "commit", "path"]])
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)

        def fetch(self, *names):
            fetch_data.download.cache_clear()
            host = f"http://127.0.0.1:{self.server_port}"
            return fetch_data.main([*names, "--folder", str(self.folder), "--host", host])

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with Server(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


def test_the_published_files_and_those_made_from_them_are_fetched_byte_for_byte(server, capsys):
    for name in PUBLISHED:
        server.publish(name, shared_file(name).read_bytes())
    names = [*PUBLISHED, "vsl.csv", "literatures/beauty.csv", "literatures/competition.csv"]
    assert server.fetch(*names) == 0
    for name in names:
        assert (server.folder / name).read_bytes() == shared_file(name).read_bytes()
    assert server.fetch(*names) == 0
    assert capsys.readouterr().out.count(": present.") == len(names)


@pytest.mark.parametrize("name", ["eis", "inflation", "learning", "scc"])
def test_a_literature_is_found_among_other_columns_and_invalid_rows(name, server):
    """The sources are made up here: zipped Stata, Stata with few sizes, studies named in words, and no sizes."""
    file = f"literatures/{name}.csv"
    table, source, content = pd.read_csv(shared_file(file)), SOURCES.loc[file], io.BytesIO()
    invalid = table[:3].assign(y=[1, np.nan, 1], se=[0, 1, np.nan])
    table = pd.concat([table[:9], invalid, table[9:]]).dropna(axis=1, how="all")
    table = table.assign(precision=1 / table["se"].abs().clip(0.1), other=table["y"] * 2, note="x").iloc[:, ::-1]
    table = table.rename(columns={"y": "b", "se": "error", "study": "paper", "n": "obs"})
    if source["path"].endswith(".xlsx"):
        table.to_excel(content, index=False)
    elif source["member"]:
        with zipfile.ZipFile(content, "w") as archive, archive.open(source["member"], "w") as member:
            table.to_stata(member, write_index=False)
    else:
        table.to_stata(content, write_index=False)
    server.publish(file, content.getvalue())
    assert server.fetch(file) == 0
    assert (server.folder / file).read_bytes() == shared_file(file).read_bytes()


def test_a_wrong_or_missing_file_is_named_and_nothing_is_written_or_replaced(server, capsys):
    other_table = io.BytesIO()
    pd.DataFrame({"y": [1.0], "se": [1.0]}).to_excel(other_table)
    server.publish("dst.xlsx", b"another file")
    server.publish("literatures/water.csv", other_table.getvalue())
    server.publish("literatures/esg.csv", b"no workbook")
    server.folder.mkdir()
    (server.folder / "vsl.csv").write_text("mine")
    reasons = {
        "dst.xlsx": "does not have the expected hash",
        "sigma.dta": "404",
        "literatures/water.csv": "no columns",
        "literatures/esg.csv": "could not be read",
        "vsl.csv": "has another hash",
    }
    assert server.fetch(*reasons) == 1
    printed = capsys.readouterr().out
    assert [name for name, reason in reasons.items() if not re.search(f"{name}: failed.*{reason}", printed)] == []
    assert [path.read_text() for path in server.folder.rglob("*")] == ["mine"]


@pytest.mark.parametrize("name", SOURCES.index)
def test_the_recorded_hashes_are_those_of_the_data(name):
    assert hashlib.sha256(shared_file(name).read_bytes()).hexdigest() == SOURCES.loc[name, "sha256"]


@pytest.mark.parametrize("name", LITERATURES)
def test_the_recorded_columns_are_those_of_the_literature(name):
    table, about = pd.read_csv(shared_file(f"literatures/{name}.csv")), fetch_data.LITERATURES.loc[name]
    assert table["study"].nunique() == int(about["studies"])
    pd.testing.assert_frame_equal(fetch_data.find_literature(table, about), table, check_dtype=False)


@pytest.mark.long
@pytest.mark.parametrize(("required", "outcome"), [("", "1 skipped"), ("1", "1 failed")])
def test_missing_data_fail_a_test_only_where_everything_is_required(required, outcome, tmp_path):
    env = {"CI": "true", "BAYES2SRE_DATA": str(tmp_path), "BAYES2SRE_REQUIRE_ALL": required, "PYTEST_ADDOPTS": ""}
    test = "tests/test_fetch_data.py::test_the_recorded_hashes_are_those_of_the_data[vsl.csv]"
    assert outcome in run_python("-m", "pytest", "-p", "no:cacheprovider", test, cwd=ROOT, env=env, check=False).stdout


def test_a_benchmark_keeps_the_notice_of_a_missing_file_out_of_its_results(capsys):
    """`against.py` reads what a benchmark prints as a number."""
    assert not is_present("no-such-file.csv")
    printed = capsys.readouterr()
    assert printed.out == "" and "no-such-file.csv is not in" in printed.err
