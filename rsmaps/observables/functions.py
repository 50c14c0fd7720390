"""A user's own function of the state, which takes r in km and v in m/s, with vectors on their last axis."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rsmaps._types import Array
from rsmaps.errors import InputError
from rsmaps.observables.coordinates import NO_UNIT, Coordinates
from rsmaps.observables.observable import Observable, Setting

StateFunction = Callable[[Array, Array], Any]

# So many states show which axis of the result has the coordinates, as no map has so many of those.
_PROBES = 5


class Function(Observable):
    name = "function"
    may_jump = True

    def __init__(self, setting: Setting, function: StateFunction) -> None:
        super().__init__(setting)
        self._function = function
        self.label = getattr(function, "__name__", "<lambda>").replace("<lambda>", self.name)
        shape = self._result(np.repeat(setting.nominal, _PROBES, axis=1)).shape
        if sorted(shape) not in ([2, _PROBES], [3, _PROBES]):
            raise InputError(
                f"the function must give two or three numbers for each state; for r and v of shape "
                f"({_PROBES}, 3) it gives the shape {shape}"
            )
        # It may give a tuple of arrays, or those stacked on the last axis.
        self._is_stacked = shape[0] == _PROBES
        names = ("y1", "y2", "y3")[: min(shape)]
        self.coordinates = Coordinates(names, (NO_UNIT,) * len(names), names)

    def _result(self, states: Array) -> Array:
        result = self._function(states[:3].T.copy(), 1e3 * states[3:].T)
        try:
            return np.asarray(result).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError("the function must give real numbers, in arrays of one shape") from None

    def values(self, states: Array) -> Array:
        result = self._result(states)
        return result.T if self._is_stacked else result
