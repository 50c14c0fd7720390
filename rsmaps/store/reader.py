"""Reads a catalog on demand. Every number passes a checksum before it is used."""

import json
import os
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from rsmaps.errors import CatalogError
from rsmaps.store import schema
from rsmaps.store.columns import column, texts
from rsmaps.store.heap import heaps_are_sound
from rsmaps.store.schema import Columns, level_of

_MAX_OPEN = 32
_CHUNK_CACHE_BYTES = 2**18
# Handles live here, not on objects, so that garbage collection never calls netCDF outside the lock.
_OPEN: "OrderedDict[CatalogFile, Any]" = OrderedDict()


def _stamp(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _is_locked(path: Path) -> bool:
    """HDF5 reports a locked file as it does a damaged one, so its own lock is tried."""
    try:
        import fcntl

        with path.open("rb") as stream:
            fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (ImportError, OSError) as error:
        return isinstance(error, BlockingIOError)
    return False


def _is_foreign(path: Path) -> bool:
    """Whether it starts as no netCDF file does. One that is empty or zeroed may be a damaged catalog."""
    try:
        with path.open("rb") as stream:
            head = stream.read(4)
    except OSError:
        return False
    return any(head) and not any(start.startswith(head[: len(start)]) for start in (b"\x89HDF", b"CDF"))


@dataclass(frozen=True)
class CatalogFile:
    """One version of one file. It holds no handle, so it can go to another process."""

    path: Path
    stamp: tuple[int, int, int]

    @classmethod
    def at(cls, path: Path) -> "CatalogFile":
        try:
            # Absolute, also so that netCDF never takes the name for a URL.
            return cls(Path(os.path.abspath(path)), _stamp(path))
        except (OSError, ValueError) as error:
            raise CatalogError(
                f"cannot open the catalog {path}: {getattr(error, 'strerror', error)}"
            ) from None

    def damaged(self, detail: str) -> CatalogError:
        return CatalogError(
            f"{self.path} is damaged or is not an rsmaps catalog ({detail}); copy or build it again"
        )

    @contextmanager
    def dataset(self) -> Iterator[Any]:
        with schema.LOCK:
            try:
                if self not in _OPEN:
                    self._open()
                _OPEN.move_to_end(self)
                yield _OPEN[self]
            except CatalogError:
                self.close()
                raise
            except PermissionError as error:
                raise CatalogError(
                    f"cannot open the catalog {self.path}: {error.strerror}; is it locked by another program?"
                ) from None
            except (OSError, RuntimeError, LookupError, AttributeError, ValueError, TypeError) as error:
                self.close()
                if isinstance(error, OSError) and _is_locked(self.path):
                    raise CatalogError(
                        f"{self.path} is locked by another program, which has it open for writing; "
                        "close it there and try again"
                    ) from None
                if _is_foreign(self.path):
                    raise CatalogError(
                        f"{self.path} is not an rsmaps catalog, nor any netCDF file; rsmaps build makes a "
                        "catalog from a scenario, and rsmaps init --from makes that from an orbit file"
                    ) from None
                raise self.damaged(getattr(error, "strerror", None) or str(error)) from None

    def _open(self) -> None:
        if not self.path.is_file() or _stamp(self.path) != self.stamp:
            raise CatalogError(
                f"{self.path} is not a file, or was replaced after it was opened; open it again"
            )
        if not heaps_are_sound(self.path):
            raise self.damaged("its HDF5 heap is broken")
        while len(_OPEN) >= _MAX_OPEN:
            next(iter(_OPEN)).close()
        # The default cache would keep 16 MB or more of each variable.
        default = netCDF4.get_chunk_cache()
        netCDF4.set_chunk_cache(_CHUNK_CACHE_BYTES)
        try:
            dataset = _OPEN[self] = netCDF4.Dataset(self.path)
        finally:
            netCDF4.set_chunk_cache(*default)
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        if "format" not in dataset.ncattrs() or str(dataset.format) != schema.FORMAT:
            raise CatalogError(f"{self.path} is a netCDF file, but not an rsmaps catalog")
        if not 1 <= dataset.format_version <= schema.VERSION:
            raise CatalogError(
                f"{self.path} has format version {dataset.format_version}, and this rsmaps reads "
                f"versions up to {schema.VERSION}; upgrade rsmaps"
            )

    def close(self) -> None:
        with schema.LOCK, suppress(KeyError, RuntimeError):
            _OPEN.pop(self).close()

    def names(self) -> list[str]:
        with self.dataset() as dataset:
            index = {name: dataset[name][:] for name in ("case_name", "case_checksum")}
            if schema.checksum(index, index) != dataset.index_checksum:
                raise self.damaged("its index fails its checksum")
            return texts(index["case_name"])

    def scenario(self) -> dict[str, Any]:
        with self.dataset() as dataset:
            return dict(json.loads(dataset.scenario))

    def rows(self, names: Iterable[str], first: int, count: int) -> Columns:
        with self.dataset() as dataset:
            columns = {
                name: dataset.variables[name][first : first + count] if count else column(name, [])
                for name in names
            }
        for values in columns.values():
            values.flags.writeable = False
        return columns

    def case_columns(self, row: int) -> Columns:
        """Everything of a case but its patches and blocks."""
        with self.dataset() as dataset:
            version, columns = int(dataset.format_version), {}

            def read(level: str, first: Any, count: Any) -> None:
                names = [name for name in schema.variables_of(version) if level_of(name) == level]
                columns.update(self.rows(names, int(np.sum(first[:1])), int(np.sum(count))))

            read("case", [row], 1)
            read("epoch", columns["case_first_epoch"], columns["case_epoch_count"])
            read("map", columns["epoch_first_map"], columns["epoch_map_count"])
            if version > 1:
                for part, level in enumerate(schema.PARTS):
                    read(level, columns["case_first_row"][:, part], columns["case_row_count"][:, part])
                read("arc", columns["track_first_arc"], columns["track_arc_count"])
            if version > 2:
                read("fit", columns["case_first_fit"], columns["case_fit_count"])
                read("observation", columns["fit_first_observation"], columns["fit_observation_count"])
            if version > 3:
                read("weather", columns["case_first_weather"], columns["case_weather_count"])
            if schema.checksum(columns, schema.case_variables(version)) != columns["case_checksum"][0]:
                raise self.damaged("a case fails its checksum")
            if version == 2:
                # All of the error may lie across the velocity, for what that format says.
                columns["segment_spread_across_error"] = columns["segment_spread_error"]
            return columns
