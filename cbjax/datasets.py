"""Example data. cbjax ships none: it finds the file on this machine, or downloads it once."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import platformdirs

from cbjax.claims.tables import SUMMED
from cbjax.errors import DataError
from cbjax.read.formats.sources import read_table
from cbjax.read.options import FileOptions
from cbjax.read.reading import aggregate_claims

__all__ = ["danish_fire", "danish_fire_events"]

_FILE = "danishmulti.rda"
_URL = f"https://raw.githubusercontent.com/cran/fitdistrplus/50fc43a39a915fb3a05cd0b41bf4427f434f3447/data/{_FILE}"
_SHA256 = "ed09824d664a9d73d3936554eb6b37f27a5eb046e5bfe7ee38b306a7039931cd"
_RISKS = ["Building", "Contents", "Profits"]
_R_LIBRARIES = (
    "/usr/lib/R/site-library",
    "/usr/local/lib/R/site-library",
    "/usr/lib64/R/library",
    "/Library/Frameworks/R.framework/Resources/library",
)
_PERSONAL_R_LIBRARIES = ("R/*/*", "Library/R/*/*/library", "AppData/Local/R/win-library/*")


def _cache() -> Path:
    return platformdirs.user_cache_path("cbjax")


def _places() -> Iterator[Path]:
    if folder := os.environ.get("CBJAX_DATA"):
        yield Path(folder).expanduser() / _FILE
    yield _cache() / _FILE
    listed = os.pathsep.join(
        os.environ.get(name, "") for name in ("R_LIBS", "R_LIBS_USER", "R_LIBS_SITE")
    )
    personal = [path for pattern in _PERSONAL_R_LIBRARIES for path in Path.home().glob(pattern)]
    for library in [*filter(None, listed.split(os.pathsep)), *map(str, personal), *_R_LIBRARIES]:
        yield Path(library) / "fitdistrplus" / "data" / _FILE


def _download(folder: Path) -> Path:
    import pooch

    downloader = pooch.HTTPDownloader(timeout=30)
    return Path(pooch.retrieve(_URL, f"sha256:{_SHA256}", _FILE, folder, downloader=downloader))


def danish_fire_events(download: bool = True) -> pd.DataFrame:
    """Load the 2,167 Danish fires of 1980 to 1990.

    Collected at Copenhagen Reinsurance; see Embrechts, Klüppelberg and Mikosch (1997). The file is
    from the R package fitdistrplus. It is looked for in $CBJAX_DATA, the user's cache and R's
    libraries, and otherwise downloaded to the cache.

    Args:
        download: Whether to download the file if it is not on this machine.

    Returns:
        One row per fire, indexed by date, with its losses to Building, Contents and Profits
        in millions of kroner.

    Raises:
        DataError: If the file cannot be found or downloaded.
    """
    found = [place for place in _places() if place.is_file()]
    intact = [place for place in found if hashlib.sha256(place.read_bytes()).hexdigest() == _SHA256]
    cause = (
        f"{found[0]} does not have the expected SHA-256"
        if found
        else f"{_FILE} is not on this machine"
    )
    if not intact and download:
        try:
            intact = [_download(_cache())]
        except (OSError, ValueError) as error:
            cause += f", and downloading it failed ({type(error).__name__})"
    if not intact:
        raise DataError(
            f"{cause}. Get it from {_URL}, or install the R package fitdistrplus, "
            "and set CBJAX_DATA to the folder that holds it."
        )
    table = read_table(intact[0], FileOptions(), sheet=None, notes=[]).cells
    return table.set_index("Date").rename_axis("date")[_RISKS].astype(float)


def danish_fire(download: bool = True) -> pd.DataFrame:
    """Load the Danish fires of `danish_fire_events`, summed by day.

    Args:
        download: Whether to download the file if it is not on this machine.

    Returns:
        One row for each of the 4,018 days of 1980 to 1990, with the losses to Building,
        Contents and Profits in millions of kroner.

    Raises:
        DataError: If the file cannot be found or downloaded.
    """
    events = danish_fire_events(download)
    table = aggregate_claims(
        events, columns=_RISKS, start="1980-01-01", end="1990-12-31", absent="zero"
    )
    del table.attrs[SUMMED]  # The paper's data are these daily totals.
    return table
