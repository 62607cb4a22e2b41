"""Size limits, chosen so that a refusal comes before 2 GB of memory is used."""

from bayes2sre.errors import DataError

MAX_ROWS = 2_000_000
MAX_GROUP_SIZE = 100_000
MAX_MODEL_COLUMNS = 100
MAX_LEVEL_VALUES = 1_000
MAX_VARYING_COLUMNS = 12
MAX_COVARIANCE_CELLS = 16_000_000
MAX_MODEL_CELLS = 20_000_000
MAX_FILE_BYTES = 400_000_000
MAX_TABLE_COLUMNS = 5_000
MAX_TABLE_CELLS = 40_000_000
MAX_SHEET_CELLS = 8_000_000
MAX_PADDED_TEXT_BYTES = 3_200_000_000
MAX_R_OBJECTS = 4_000_000
MAX_R_DEPTH = 100_000


def check_limit(size: float, limit: int, what: str, remedy: str) -> None:
    """Raise a DataError if `size` exceeds `limit`. `what` is the plural noun for what was counted."""
    if size > limit:
        raise DataError(f"Too many {what}: the limit is {limit:,}, and this has at least {int(size):,}. {remedy}")


def check_bytes(size: int) -> None:
    """Refuse content that is too large once unpacked."""
    check_limit(size, MAX_FILE_BYTES, "bytes in the unpacked file", "Keep only the columns that the analysis needs.")


def check_table(rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    remedy = "Keep only the rows and columns that the analysis needs."
    check_limit(rows, MAX_ROWS, "rows", remedy)
    check_limit(columns, MAX_TABLE_COLUMNS, "columns", remedy)
    check_limit(rows * columns, MAX_TABLE_CELLS, "cells", remedy)
