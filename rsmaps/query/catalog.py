"""A catalog: the cases of one file, or of a folder of files."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from rsmaps._cache import Cache
from rsmaps._names import composed
from rsmaps._types import Array
from rsmaps.errors import CatalogError, InputError, MapError, NotFoundError, suggest
from rsmaps.query.arguments import vectors
from rsmaps.query.case import Case, stored_case
from rsmaps.query.epochs import Epoch
from rsmaps.store.reader import CatalogFile

if TYPE_CHECKING:
    import xarray

_CACHE_BYTES = 256 * 2**20
# Charged on top of a case's arrays, so that a pass over a large catalog keeps few of them.
_CASE_BYTES = 2 * 2**20


@dataclass(frozen=True)
class Screening:
    """Every case stands in one of these. A case in `undecided` has not been ruled out."""

    impulses: dict[str, Array]  # the cases that reach the point, cheapest first, with the impulse in m/s
    unreachable: list[str]
    undecided: dict[str, str]  # with the reason

    @property
    def costs(self) -> dict[str, float]:
        return {name: float(np.linalg.norm(impulse)) for name, impulse in self.impulses.items()}


class Catalog(Mapping[str, Case]):
    """Cases by name. Opening reads only the names; cases and maps load when asked for."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        paths = [self.path]
        if os.path.isdir(self.path):
            paths = sorted(p for p in self.path.glob("*.[nN][cC]") if not p.name.startswith("."))
            if not paths:
                raise CatalogError(f"the folder {self.path} has no .nc files")
        self._files = [CatalogFile.at(file) for file in paths]
        self._cache = Cache(_CACHE_BYTES)
        self._index: dict[str, tuple[CatalogFile, int]] = {}
        for file in self._files:
            for row, name in enumerate(file.names()):
                if name in self._index:
                    self.close()
                    raise CatalogError(
                        f"duplicate case name {name!r}, in {self._index[name][0].path} and {file.path}"
                    )
                self._index[name] = file, row

    def __getitem__(self, name: str) -> Case:
        name = composed(name)
        if name not in self._index:
            raise NotFoundError(f"{self.path} has no case {name!r}; {suggest(str(name), self._index)}")
        file, row = self._index[name]
        return self._cache.get(
            name,
            lambda: Case(file.case(row), self._cache),
            lambda case: _CASE_BYTES + stored_case(case).nbytes,
        )

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and composed(name) in self._index

    def __iter__(self) -> Iterator[str]:
        return iter(self._index)

    def __len__(self) -> int:
        return len(self._index)

    def __repr__(self) -> str:
        names = ", ".join(list(self)[:8]) + ", ..." * (len(self) > 8)
        return f"<catalog {self.path}: {len(self)} cases: {names}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Frees the files and the cache. Cases and maps stay usable, and open a file again if they must."""
        self._cache = Cache(_CACHE_BYTES)
        for file in self._files:
            file.close()

    def screen(
        self, point: ArrayLike, epoch: Epoch, space: str = "position", *, frame: str = "model"
    ) -> Screening:
        """Which cases can reach one point at this epoch, and with what impulse."""
        if vectors(point, 3 if str(space).lower() == "position" else 2, "the point")[1]:
            raise InputError("screen takes one point")
        impulses, unreachable, undecided = {}, [], {}
        missing = []
        for name, case in self.items():
            try:
                impulse = case.at(epoch).map(space).min_impulse(point, frame=frame)
            except (NotFoundError, MapError) as error:
                undecided[name] = str(error)
                missing.append(isinstance(error, NotFoundError))
                continue
            if np.isnan(impulse).any():
                unreachable.append(name)
            else:
                impulses[name] = impulse
        if sum(missing) == len(self):
            raise NotFoundError(f"no case can be screened: {next(iter(undecided.values()))}")
        return Screening(
            dict(sorted(impulses.items(), key=lambda item: np.linalg.norm(item[1]))), unreachable, undecided
        )

    def to_xarray(self) -> "xarray.Dataset":
        """A summary over case, epoch and space. Where a case lacks one, numbers are NaN and text is empty."""
        from rsmaps.query.summary import summarise

        return summarise(self)


def open_catalog(path: str | os.PathLike[str]) -> Catalog:
    """Opens a catalog file, or a folder whose .nc files together make one."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a catalog is a path, not {type(path).__name__}")
    return Catalog(path)
