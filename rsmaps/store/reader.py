"""Reads a catalog on demand. Every number passes a checksum before it is used."""

import json
import os
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from rsmaps._records import CaseRecord, EpochRecord, MapRecord
from rsmaps._types import Array
from rsmaps.errors import CatalogError
from rsmaps.patches import Patches
from rsmaps.patches.polynomial import term_count
from rsmaps.store import schema
from rsmaps.store.heap import heaps_are_sound
from rsmaps.store.schema import Columns, level_of

_MAX_OPEN = 32
_BULKY = (
    "coefficient",
    *(name for name, spec in schema.VARIABLES.items() if spec.shape and level_of(name) != "case"),
)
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
        dataset = _OPEN[self] = netCDF4.Dataset(self.path)
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        if "format" not in dataset.ncattrs() or str(dataset.format) != schema.FORMAT:
            raise CatalogError(f"{self.path} is a netCDF file, but not an rsmaps catalog")
        if dataset.format_version != schema.VERSION:
            raise CatalogError(
                f"{self.path} has format version {dataset.format_version}, and this rsmaps reads "
                f"version {schema.VERSION}; upgrade rsmaps"
            )
        # The default cache would keep 16 MB or more of each variable.
        for name in _BULKY:
            dataset.variables[name].set_var_chunk_cache(2**18)

    def close(self) -> None:
        with schema.LOCK, suppress(KeyError, RuntimeError):
            _OPEN.pop(self).close()

    def names(self) -> list[str]:
        with self.dataset() as dataset:
            index = {name: dataset[name][:] for name in ("case_name", "case_checksum")}
            if schema.checksum(index, index) != dataset.index_checksum:
                raise self.damaged("its index fails its checksum")
            return schema.texts(index["case_name"])

    def scenario(self) -> dict[str, Any]:
        with self.dataset() as dataset:
            return dict(json.loads(dataset.scenario))

    def case(self, row: int) -> "StoredCase":
        with self.dataset() as dataset:
            columns: Columns = {}

            def read(level: str, first: int, count: int) -> None:
                for name in schema.VARIABLES:
                    if level_of(name) == level:
                        columns[name] = dataset.variables[name][first : first + count]
                        columns[name].flags.writeable = False

            read("case", row, 1)
            read("epoch", int(columns["case_first_epoch"][0]), int(columns["case_epoch_count"][0]))
            read("map", int(columns["epoch_first_map"][0]), int(columns["epoch_map_count"].sum()))
            if schema.checksum(columns, schema.CASE_VARIABLES) != columns["case_checksum"][0]:
                raise self.damaged("a case fails its checksum")
            return StoredCase(self, schema.to_record(CaseRecord, "case", columns, 0), columns)


@dataclass(frozen=True, eq=False)
class StoredCase:
    """Maps are addressed by epoch and by slot: the section, the position, then each observer's sky."""

    file: CatalogFile
    record: CaseRecord
    _columns: Columns

    @property
    def times(self) -> Array:
        return self._columns["epoch_time"]

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in self._columns.values())

    @property
    def slots(self) -> int:
        return int(self._columns["epoch_map_count"][0])

    def table(self, field: str) -> Any:
        """(epochs, slots): one field of every map. A status is its place in STATUSES."""
        return self._columns[f"map_{field}"].reshape(-1, self.slots)

    def epoch(self, epoch: int) -> EpochRecord:
        return schema.to_record(EpochRecord, "epoch", self._columns, epoch)

    def map(self, epoch: int, slot: int) -> MapRecord:
        return schema.to_record(MapRecord, "map", self._columns, epoch * self.slots + slot)

    def patches(self, epoch: int, slot: int) -> Patches:
        row, columns = epoch * self.slots + slot, self._columns
        first, count, start = (
            int(columns[f"map_{name}"][row]) for name in ("first_patch", "patch_count", "first_coefficient")
        )
        shape = (count, 3 if self.map(epoch, slot).space == "position" else 2, term_count(self.record.order))
        with self.file.dataset() as dataset:
            data = {
                name: dataset.variables[name][first : first + count]
                for name in ("patch_lower", "patch_upper")
            }
            data["coefficient"] = dataset.variables["coefficient"][start : start + int(np.prod(shape))]
            if schema.checksum(data, schema.PATCH_VARIABLES) != columns["map_checksum"][row]:
                raise self.file.damaged(f"a map of case {self.record.name!r} fails its checksum")
        lower, upper, coefficients = data.values()
        rotation = columns["map_rotation"][row].copy()
        return Patches(self.record.method == "angles", rotation, lower, upper, coefficients.reshape(shape))
