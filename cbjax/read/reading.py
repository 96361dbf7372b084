"""`read_claims` and `aggregate_claims`: from a ledger or a panel to periods by risks."""

from __future__ import annotations

import pandas as pd

from cbjax.errors import DataError, warn
from cbjax.read.options import FileOptions, Options, Paths, function_of
from cbjax.read.steps import Reading, read_files, read_frame


def _totals(reading: Reading) -> pd.DataFrame:
    if reading.span.as_at is not None:
        warn(
            "These totals are of the claims reported so far. To allow for the others, fit the "
            "ledger itself, from cb.read_ledger or cb.Ledger."
        )
    return reading.totals


@function_of(FileOptions)
def read_claims(path: Paths, options: FileOptions) -> pd.DataFrame:
    r"""Read a file of claims into the table of periods by risks that `fit` takes.

    The file may have a row per claim, per event or per period. Whatever is not given is decided
    from the file.

    Args:
        path: A CSV or TSV file, which may be compressed, an Excel, Parquet, .rda or .rds file, or
            a folder of Parquet files. A list of files is read as one.
        options: Each is a keyword.

    Returns:
        A table with one row per period and one column per risk, in which 0 is no claim and NaN is
        unknown. Each assumption is a `CbjaxWarning`, and is kept in the table's `attrs["notes"]`.

    Raises:
        DataError: If the claims cannot be read, or can be read in two ways. The message names the
            cause and the remedy.

    Examples:
        >>> import pathlib, tempfile
        >>> import cbjax as cb
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "claims.csv")
        ...     _ = path.write_text("Date;Fire;Theft\n30.01.2024;1.250,50;0\n31.01.2024;0;80\n")
        ...     claims = cb.read_claims(path)
        >>> claims.to_dict("list")
        {'Fire': [1250.5, 0.0], 'Theft': [0.0, 80.0]}
    """
    return _totals(read_files(path, options))


@function_of(Options)
def aggregate_claims(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Sum a DataFrame of claims into the table of periods by risks that `fit` takes.

    Whatever is not given is decided from the data.

    Args:
        frame: One row per claim, per event or per period. Its dates may be its index.
        options: Each is a keyword.

    Returns:
        A table with one row per period and one column per risk, in which 0 is no claim and NaN is
        unknown. Each assumption is a `CbjaxWarning`, and is kept in the table's `attrs["notes"]`.

    Raises:
        DataError: If the claims cannot be read, or can be read in two ways. The message names the
            cause and the remedy.

    Examples:
        >>> import pandas as pd
        >>> import cbjax as cb
        >>> ledger = pd.DataFrame(
        ...     {
        ...         "day": ["2024-01-30", "2024-01-30", "2024-02-01"],
        ...         "line": ["Motor", "Home", "Motor"],
        ...         "paid": [1250.0, 310.5, 80.0],
        ...     }
        ... )
        >>> claims = cb.aggregate_claims(ledger, risk="line", amount="paid", absent="zero")
        >>> claims["Motor"].tolist()
        [1250.0, 0.0, 80.0]
    """
    if not isinstance(frame, pd.DataFrame):
        raise DataError("aggregate_claims takes a DataFrame. For a file, use cb.read_claims.")
    return _totals(read_frame(frame, options))
