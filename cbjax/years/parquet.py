"""Saved scenarios: a Parquet file of their losses, which also holds all else that they are.

Any program reads its rows. Between the last row group and the footer, where no Parquet reader
looks, lie some compressed NumPy archives: one for each row group, with the rest of that block of
scenarios; one for each set of parameters' probes; and last, one for the whole set. The footer's
metadata give the format's version and the archives' lengths.
"""

import io
import json
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet

from cbjax import __version__
from cbjax.capital.confidence import Probed
from cbjax.capital.sets import KeptSet
from cbjax.errors import DataError, Finding
from cbjax.hints import FilePath
from cbjax.runtime.files import Output, replacing
from cbjax.scenarios.block import Block, Losses
from cbjax.scenarios.book import Book
from cbjax.scenarios.sampling import Sampling
from cbjax.scenarios.year_losses import YearLosses

VERSION = 1
_KEY = b"cbjax scenarios"
_MAGIC = b"PAR1"
_CLOSING = 8  # The bytes at the end of a Parquet file: the footer's length, and the magic number


def is_parquet(path: FilePath) -> bool:
    """Whether there is a file at this path that starts as a Parquet file does."""
    try:
        with Path(path).expanduser().open("rb") as file:
            return file.read(len(_MAGIC)) == _MAGIC
    except (OSError, TypeError):
        return False


def _header(path: Path) -> dict[str, Any] | None:
    metadata = pyarrow.parquet.read_metadata(path).metadata or {}
    return json.loads(metadata[_KEY]) if _KEY in metadata else None


def holds_scenarios(path: Path) -> bool:
    """Whether cbjax saved scenarios in this file."""
    try:
        return _header(path) is not None
    except (OSError, ValueError):
        return False


SAVED_SCENARIOS = Output("a file of saved scenarios", holds_scenarios)


def _plain_labels(dates: pd.Index) -> pd.Index:
    """The labels as dates without a zone, as numbers, or else as text."""
    if isinstance(dates, pd.PeriodIndex):
        return dates.to_timestamp()
    if isinstance(dates, pd.DatetimeIndex):
        return dates.tz_localize(None)
    return dates if dates.dtype.kind in "iuf" else dates.map(str)


def arrow_tables(
    losses: YearLosses, blocks: Iterable[Block], names: list[str]
) -> Iterator[tuple[Block, pyarrow.Table]]:
    """Each block with its rows, as a file has them. `names` are those to write for the risks."""
    dates = None if losses.dates is None else _plain_labels(losses.dates)
    are_days = isinstance(dates, pd.DatetimeIndex) and dates.dropna().is_normalized
    for block in blocks:
        table = losses._replace(dates=dates).table(block)
        columns = {name: pyarrow.array(table[name]) for name in table if name != "risk"}
        columns["risk"] = pyarrow.array(names).take(table["risk"].cat.codes.to_numpy())
        if are_days:
            columns["date"] = columns["date"].cast(pyarrow.date32())
        yield block, pyarrow.table({name: columns[name] for name in table})


def _packed(spool: IO[bytes], **arrays: Any) -> tuple[int, int]:
    """Write an archive of the arrays that are not None, and give its lengths, packed and not."""
    archive = io.BytesIO()
    np.savez(archive, **{name: array for name, array in arrays.items() if array is not None})
    packed = pyarrow.compress(archive.getbuffer(), "zstd", asbytes=True)
    return spool.write(packed), len(archive.getbuffer())


def _packed_block(spool: IO[bytes], block: Block, are_shown: np.ndarray) -> tuple[int, int]:
    """A block, without the amounts that the file's rows have."""
    losses = block.losses._replace(amount=block.losses.amount[~are_shown])
    arrays = block._asdict() | losses._asdict() | {"losses": None, "ranking": None}
    return _packed(spool, **arrays, are_shown=are_shown)


def _packed_set(spool: IO[bytes], kept: KeptSet) -> tuple[int, int]:
    book = {field.name: getattr(kept.book, field.name) for field in fields(Book)}
    book["names"] = [name if isinstance(name, str | int) else str(name) for name in kept.book.names]
    book["columns"] = {name: values.tolist() for name, values in kept.book.columns.items()}
    for name in ("warnings", "notes"):
        book[name] = [(each.kind, each.message, each.remedy) for each in book[name]]
    description: dict[str, Any] = {"book": book}
    arrays: dict[str, Any] = {"clusters": kept.sampling.clusters, "strata": kept.sampling.strata}
    if kept.dates is not None:
        dates = _plain_labels(kept.dates).to_numpy()
        arrays["dates"] = dates.astype(str) if dates.dtype == object else dates
    if (probes := kept.probes) is not None:
        description["parameters"] = list(probes.parameters.columns)
        arrays |= {"design": probes.design, "by_chance": probes.by_chance}
        arrays["parameters"] = probes.parameters.to_numpy()
    return _packed(spool, description=np.array(json.dumps(description).encode()), **arrays)


def _footer_start(file: IO[bytes]) -> int:
    closing = file.seek(-_CLOSING, io.SEEK_END)
    return closing - int.from_bytes(file.read(4), "little")


def write_scenarios(
    path: FilePath, kept: KeptSet, losses: YearLosses, kind: Output = SAVED_SCENARIOS
) -> None:
    """Write a set a block at a time, over nothing but a file of this `kind`."""
    if (ending := Path(path).suffix.lower()) in (".csv", ".xlsx", ".json"):
        raise DataError(f"Scenarios are saved as Parquet, not {ending}. End the name in .parquet.")
    names = list(map(str, kept.book.names))
    with replacing(path, kind) as partial, tempfile.TemporaryFile(dir=partial.parent) as spool:
        writer = None
        blocks = []
        for block, table in arrow_tables(losses, kept.blocks, names):
            writer = writer or pyarrow.parquet.ParquetWriter(
                partial, table.schema, write_page_checksum=True
            )
            writer.write_table(table.cast(writer.schema), row_group_size=max(len(table), 1))
            blocks.append(_packed_block(spool, block, losses.are_shown(block.losses)))
        probes = [
            _packed_block(spool, block, np.zeros_like(block.losses.is_lump))
            for block in (() if kept.probes is None else kept.probes.blocks)
        ]
        header = {"version": VERSION, "written_by": f"cbjax {__version__}", "blocks": blocks}
        header |= {"probes": probes, "set": _packed_set(spool, kept)}
        assert writer is not None
        writer.add_key_value_metadata({_KEY: json.dumps(header)})
        writer.close()
        with partial.open("rb+") as file:
            start = file.seek(_footer_start(file))
            footer = file.read()
            file.seek(start)
            spool.seek(0)
            shutil.copyfileobj(spool, file)
            file.write(footer)


def _archives(file: IO[bytes], lengths: list[list[int]]) -> Iterator[dict[str, np.ndarray]]:
    file.seek(_footer_start(file) - sum(packed for packed, _ in lengths))
    for packed, size in lengths:
        content = pyarrow.decompress(file.read(packed), size, "zstd", asbytes=True)
        yield dict(np.load(io.BytesIO(content), allow_pickle=False))


def _block(arrays: dict[str, np.ndarray], shown: Any = ()) -> Block:
    amounts = np.empty(len(arrays["are_shown"]))
    amounts[arrays["are_shown"]] = shown
    amounts[~arrays["are_shown"]] = arrays["amount"]
    losses = Losses(*(arrays[name] for name in Losses._fields))._replace(amount=amounts)
    return Block(arrays["numbers"], arrays["weights"], arrays["rest"], arrays["largest"], losses)


def _read(path: Path, header: dict[str, Any]) -> KeptSet:
    with (
        path.open("rb") as file,
        pyarrow.parquet.ParquetFile(path, page_checksum_verification=True) as rows,
    ):
        archives = _archives(file, [*header["blocks"], *header["probes"], header["set"]])
        amounts = (rows.read_row_group(k, ["amount"])[0] for k in range(len(header["blocks"])))
        blocks = [_block(next(archives), shown.to_numpy()) for shown in amounts]
        probe_blocks = [_block(next(archives)) for _ in header["probes"]]
        arrays = next(archives)
    description = json.loads(arrays["description"].item())
    saved = description["book"]
    book = Book.of(pd.Index(saved.pop("names")), **saved.pop("columns"))
    findings = {name: tuple(Finding(*x) for x in saved[name]) for name in ("warnings", "notes")}
    masses = np.concatenate([block.weights for block in blocks])
    sampling = Sampling(masses, arrays["clusters"], arrays.get("strata"))
    probes = None
    if probe_blocks:
        parameters = pd.DataFrame(arrays["parameters"], columns=description["parameters"])
        probes = Probed(probe_blocks, arrays.get("design"), parameters, arrays["by_chance"])
    dates = pd.Index(arrays["dates"]) if "dates" in arrays else None
    return KeptSet(replace(book, **saved | findings), blocks, sampling, dates, probes)


def read_scenarios(path: FilePath) -> KeptSet:
    """The set in a file that is whole, and of a version that this release knows."""
    file = Path(path).expanduser()
    try:
        header = _header(file)
        if header is not None and header["version"] <= VERSION:
            return _read(file, header)
    except (OSError, ValueError, LookupError, EOFError, zipfile.BadZipFile, pyarrow.ArrowException):
        raise DataError(
            f"{path} was damaged, or written again by another program, after it was saved. Save "
            "the scenarios again."
        ) from None
    if header is None:
        raise DataError(
            f"{path} is a Parquet file, but cbjax saved no scenarios in it. To read it as a "
            "year-loss table, use cb.Scenarios."
        )
    raise DataError(
        f"{path} has format version {header['version']}, newer than this cbjax reads ({VERSION}). "
        "Upgrade cbjax."
    )
