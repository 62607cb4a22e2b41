"""Where the public data are kept, and what is known of each file. `fetch_data.py` downloads them."""

import os
import sys
from pathlib import Path

import pandas as pd

_HERE = Path(__file__).resolve().parent
_BESIDE, _INSIDE = _HERE.parent.parent / "shared" / "data", _HERE.parent / "data"

DATA = Path(os.environ.get("BAYES2SRE_DATA") or (_BESIDE if _BESIDE.is_dir() else _INSIDE)).resolve()
SOURCES = pd.read_csv(_HERE / "public_data.csv", index_col="file", dtype=str).fillna("")
"""Each file's repository, commit and path there, how it is `prepared` from that source, and its SHA-256 hash."""
LITERATURES = pd.read_csv(_HERE / "literatures.csv", index_col="name", dtype=str).fillna("")
"""Each literature's model-labelled direction of selection, its paper's conclusion, and the hashes of its columns."""


def is_present(name: str) -> bool:
    """Whether a file that cannot be fetched is there. If not, say that the benchmark goes on without it."""
    if not (found := (DATA / name).exists()):
        print(f"{name} is not in {DATA}, so what needs it is left out: see docs/data.md.", file=sys.stderr)
    return found
