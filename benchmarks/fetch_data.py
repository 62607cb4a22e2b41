"""Download the public data that the tests and benchmarks read. Each file is pinned by a commit and a hash.

The files go to BAYES2SRE_DATA, if that is set. A file that is there already is checked, and never replaced.
docs/data.md describes them.
"""

import argparse
import hashlib
import http.client
import io
import sys
import urllib.parse
import urllib.request
import zipfile
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from public_data import DATA, LITERATURES, SOURCES

import bayes2sre as b2
from bayes2sre.files import atomic_path

GITHUB = "https://raw.githubusercontent.com"
MOST_BYTES = 50_000_000
DIGITS = "%.10g"
"""How the numbers of a prepared file are written, and so hashed."""


class FetchError(Exception):
    """A file could not be downloaded, or is not the expected one."""


@cache
def download(url: str) -> bytes:
    try:
        with urllib.request.urlopen(url, timeout=60) as response:
            content = response.read(MOST_BYTES + 1)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise FetchError(f"{url} could not be downloaded ({error})") from error
    if len(content) > MOST_BYTES:
        raise FetchError(f"{url} has over {MOST_BYTES:,} bytes")
    return content


def column_hash(column: pd.Series) -> str:
    written = column.to_frame().to_csv(index=False, header=False, float_format=DIGITS, lineterminator="\n")
    return hashlib.sha256(written.encode()).hexdigest()[:12]


def column_with(expected: str, columns: Iterable[pd.Series]) -> pd.Series | None:
    return next((column for column in columns if column_hash(column) == expected), None)


def find_literature(table: pd.DataFrame, about: pd.Series) -> pd.DataFrame | None:
    """Find a literature's four columns by their hashes, in the rows that have an estimate and a positive error."""
    numbers = table.apply(pd.to_numeric, errors="coerce").astype(float)
    is_finite = np.isfinite(numbers.to_numpy())
    is_positive = is_finite & (numbers.to_numpy() > 0)
    counts = is_finite.T.astype(int) @ is_positive.astype(int)
    for estimate, error in np.argwhere(counts == int(about["rows"])):
        rows = is_finite[:, estimate] & is_positive[:, error]
        y, se = numbers.iloc[rows, estimate], numbers.iloc[rows, error]
        if column_hash(y) == about["y_hash"] and column_hash(se) == about["se_hash"]:
            blank = pd.Series(np.nan, y.index)
            others = [blank, *(column for each in (numbers, table) for _, column in each[rows].items())]
            study, n = (column_with(about[f"{name}_hash"], others) for name in ("study", "n"))
            if study is not None and n is not None:
                return pd.DataFrame({"y": y, "se": se, "study": study, "n": n})
    return None


def as_literature(content: bytes, source: pd.Series) -> bytes:
    """Reduce a published table to its estimates, standard errors, studies and sample sizes."""
    if source["member"]:
        content = zipfile.ZipFile(io.BytesIO(content)).read(source["member"])
    if (source["member"] or source["path"]).endswith(".dta"):
        tables = [pd.read_stata(io.BytesIO(content), convert_categoricals=False, convert_dates=False)]
    else:
        tables = list(pd.read_excel(io.BytesIO(content), sheet_name=None, engine="calamine").values())
    for table in tables:
        if (found := find_literature(table, LITERATURES.loc[Path(source.name).stem])) is not None:
            return found.to_csv(index=False, float_format=DIGITS, lineterminator="\n").encode()
    raise FetchError("no columns of its source have the expected hashes")


def as_vsl(content: bytes, _: pd.Series) -> bytes:
    frame = b2.datasets.load("vsl", io.BytesIO(content)).frame
    return frame.round(6).to_csv(index=False, float_format=DIGITS, lineterminator="\n").encode()


PREPARATIONS: dict[str, Callable[[bytes, pd.Series], bytes]] = {
    "as published": lambda content, _: content,
    "literature": as_literature,
    "vsl": as_vsl,
}


def has_hash(content: bytes, source: pd.Series) -> bool:
    return hashlib.sha256(content).hexdigest() == source["sha256"]


def fetch(source: pd.Series, folder: Path, host: str) -> str:
    """Put one file in the folder, and say what was done."""
    path = folder / source.name
    if path.exists():
        if not has_hash(path.read_bytes(), source):
            raise FetchError("the file in the folder has another hash; move it away to fetch it again")
        return "present"
    if not source["prepared"]:
        return "not available, since the steps that made it from its source are not recorded"
    address = urllib.parse.quote("/".join(source[["repository", "commit", "path"]]))
    published = download(f"{host.rstrip('/')}/{address}")
    try:
        content = PREPARATIONS[source["prepared"]](published, source)
    except FetchError:
        raise
    except Exception as error:  # Each format's library has errors of its own.
        raise FetchError(f"its source could not be read ({error})") from error
    if not has_hash(content, source):
        raise FetchError("it does not have the expected hash")
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as unfinished:
        unfinished.write_bytes(content)
    return "fetched"


def main(arguments: list[str] | None = None) -> int:
    """Fetch each file, going on past any that fails. The exit status is 1 if one did."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="names in benchmarks/public_data.csv; by default, all")
    parser.add_argument("--folder", type=Path, default=DATA, help="where the files go (default: %(default)s)")
    parser.add_argument("--host", default=GITHUB, help="a server of REPOSITORY/COMMIT/PATH (default: %(default)s)")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.files if name not in SOURCES.index]:
        parser.error(f"{', '.join(unknown)} is not among the files: {', '.join(SOURCES.index)}")
    failures = 0
    for name in options.files or SOURCES.index:
        try:
            print(f"{name}: {fetch(SOURCES.loc[name], options.folder, options.host)}.", flush=True)
        except (FetchError, OSError, b2.DataError) as error:
            failures += 1
            print(f"{name}: failed, because {str(error).rstrip('.')}.", flush=True)
    print(f"The folder is {options.folder}. A test is skipped if a file that it needs is not there.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
