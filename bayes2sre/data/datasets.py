"""Example data: four bundled sets, and the value-of-statistical-life data of Newbold et al."""

from __future__ import annotations

import hashlib
import io
from dataclasses import replace
from importlib import resources
from pathlib import Path

import pandas as pd

from bayes2sre.data.columns import find_column
from bayes2sre.data.links import with_link
from bayes2sre.data.metadata import MetaData
from bayes2sre.data.reading.reader import read
from bayes2sre.errors import DataError, check_choice
from bayes2sre.files import PathLike, atomic_path, cache_folder
from bayes2sre.text.docstrings import documented

__all__ = ["credit", "load", "names"]

_METADAT = "from the R package metadat 1.2-0 (GPL 2 or later)"
_CREDITS = {
    "assink2016": f"Assink and Wibbelink (2016), mental health disorders and juvenile recidivism; {_METADAT}",
    "konstantopoulos2011": f"Konstantopoulos (2011), modified school calendars and achievement; {_METADAT}",
    "hackshaw1998": f"Hackshaw (1998), passive smoking and lung cancer; {_METADAT}",
    "berkey1998": f"Berkey et al. (1998), two outcomes of periodontal surgery with their covariance; {_METADAT}",
    "vsl": "Newbold et al., estimates of the value per statistical life; from github.com/scnewbold/2SRE (BSD 2-clause)",
}
_GROUPS = {"assink2016": "study", "konstantopoulos2011": "district", "hackshaw1998": None, "berkey1998": "trial"}

_VSL_URL = (
    "https://raw.githubusercontent.com/scnewbold/2SRE/96ee2acca8ddd0e755343d055b620f2722b31794/"
    "Original%20VSLs%20and%20weights.xlsx"
)
_VSL_SHA256 = "de468d0df9a81ee4fd97ad29c1cec00cbf065b073ff08c2702ac18c2a2971f62"
_VSL_MAX_BYTES = 1_000_000
# Annual averages of the US consumer price index for all urban consumers.
_CPI = {
    1997: 160.5, 1998: 163.0, 1999: 166.6, 2000: 172.2, 2002: 179.9,
    2003: 184.0, 2006: 201.6, 2007: 207.342, 2011: 224.939, 2020: 258.811,
}  # fmt: skip


def names() -> list[str]:
    """List the example data sets.

    Returns
    -------
    list of str
        The names that `load` takes.
    """
    return list(_CREDITS)


@documented
def credit(name: str) -> str:
    """Say where an example data set comes from.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    str
        Its authors, source and licence.
    """
    check_choice("The data set", name, names())
    return _CREDITS[name]


@documented
def load(name: str, path: PathLike | None = None, *, link: str | None = None) -> MetaData:
    """Load an example data set.

    Parameters
    ----------
    name : str
        One of `names()`.
    path : path
        For `"vsl"`, a copy of its authors' workbook. Without it the workbook is downloaded once.
    link : {"log"}
        As in `read`.

    Returns
    -------
    MetaData
        The data, as `read` would give them.
    """
    check_choice("The data set", name, names())
    if name == "vsl":
        data = _prepare_vsl(_fetch_vsl() if path is None else path)
    elif path is not None:
        raise DataError(f"{name!r} is bundled, so it takes no path.")
    else:
        content = (resources.files("bayes2sre.data") / "examples" / f"{name}.csv").read_bytes()
        covariance = _berkey_covariance(content) if name == "berkey1998" else None
        data = read(io.BytesIO(content), "yi", None, _GROUPS[name] or False, variance="vi", covariance=covariance)
    return with_link(replace(data, source=f"the example {name!r}"), link)


def _berkey_covariance(content: bytes) -> object:
    """The covariance of Berkey's table, in which each trial's block is its two rows of two columns."""
    from scipy.sparse import block_diag

    return block_diag(list(pd.read_csv(io.BytesIO(content))[["v1i", "v2i"]].to_numpy().reshape(-1, 2, 2)))


def _fetch_vsl() -> Path:
    """The path of the authors' workbook in the cache, downloaded first unless a copy with the right hash is there."""
    import http.client
    import urllib.request

    path = cache_folder("data") / "vsl-workbook.xlsx"
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == _VSL_SHA256:
        return path
    advice = f"Get the workbook from {_VSL_URL} and call datasets.load('vsl', path=...)."
    try:
        with urllib.request.urlopen(_VSL_URL, timeout=30) as response:
            content = response.read(_VSL_MAX_BYTES)
        path.parent.mkdir(parents=True, exist_ok=True)
    except (OSError, http.client.HTTPException) as error:
        raise DataError(f"The VSL workbook could not be downloaded ({error}). {advice}") from error
    if hashlib.sha256(content).hexdigest() != _VSL_SHA256:
        raise DataError(f"The download is not the expected VSL workbook: its SHA-256 hash differs. {advice}")
    with atomic_path(path) as partial:
        partial.write_bytes(content)
    return path


def _prepare_vsl(path: PathLike) -> MetaData:
    """The authors' workbook as data in 2020 dollars, with the moderators of their analysis."""
    sheet = read(path, estimate="VSL", se="SE", group="Study (year)").frame

    def column(name: str) -> pd.Series:
        return sheet[find_column(name, list(sheet.columns), "the VSL data")]

    inflation = _CPI[2020] / column("Dollar Yr").map(_CPI)
    if inflation.isna().any():
        raise DataError(f"The workbook has dollar years other than {list(_CPI)}: is it the authors' file?")

    def in_2020_dollars(name: str) -> pd.Series:
        # The published results follow from values rounded first.
        return column(name).map(lambda value: round(value, 2)) * inflation

    frame = pd.DataFrame(
        {
            "study": column("Study (year)").str.split().str.join(" "),
            "vsl": in_2020_dollars("VSL"),
            "se": in_2020_dollars("SE"),
            "sp": column("Type") == "SP",
            "median": column("Mean Value?").isna(),
            "year": column("Data Yr") - column("Data Yr").mean(),
            "data_year": column("Data Yr"),
            "dollar_year": column("Dollar Yr"),
            "n": column("Sample Size"),
        }
    )
    return read(frame, estimate="vsl", se="se", group="study")
