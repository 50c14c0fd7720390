"""e and i have a kink at zero, which no polynomial follows. These are smooth forms of the same elements.

An apsis has the kink of e. With another element of size or shape it fixes a and e, so it is first unfolded
into those. Then the solver takes the squares of e and i, and an envelope takes the `Planes` of their cones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.observables.elements import APSIDES, UNSIGNED, Conic, Elements
from rsmaps.observables.observable import Observable
from rsmaps.observables.state_views import Scaled
from rsmaps.observables.views import View

_OF_SIZE_AND_SHAPE = "a", "e", "period", "periapsis", "apoapsis"


class Kinked(NamedTuple):
    """A view's values are the elements over their scales."""

    elements: Elements
    scales: Array


def kinked_elements(view: View) -> Kinked | None:
    """None unless the view is of elements, and its set comes near a kink of one."""
    scaled = view.observable
    if not (isinstance(scaled, Scaled) and isinstance(scaled.unscaled, Elements)):
        return None
    return Kinked(scaled.unscaled, scaled.scales) if scaled.has_kink(view.outline.widest.states) else None


def _fix_a_and_e(names: Sequence[str]) -> bool:
    """Whether two of them do so through an apsis."""
    of_shape = [name for name in names if name in _OF_SIZE_AND_SHAPE]
    return len(of_shape) == 2 and not APSIDES.keys().isdisjoint(of_shape)


def _a_and_e(given: dict[str, Array], gm: float) -> tuple[Array, Array]:
    apsis, sign = next((given[name], sign) for name, sign in APSIDES.items() if name in given)
    if "e" in given:
        return apsis / (1 + sign * given["e"]), given["e"]
    if "period" in given:
        a = np.cbrt(gm * (given["period"] / (2 * np.pi)) ** 2)
    else:
        a = given["a"] if "a" in given else (given["periapsis"] + given["apoapsis"]) / 2
    return a, sign * (apsis / a - 1)


def _unfolded(elements: Elements, values: Array) -> dict[str, Array]:
    given = dict(zip(elements.coordinates.names, values, strict=True))
    if not _fix_a_and_e(list(given)):
        return given
    a, e = _a_and_e(given, elements.focus.gm)
    return {"a": a, "e": e} | {name: own for name, own in given.items() if name not in _OF_SIZE_AND_SHAPE}


def squared(elements: Elements, values: Array) -> Array:
    """Unfolded, and with e and i as squares that keep their sign."""
    unfolded = _unfolded(elements, values).items()
    return np.array([own * np.abs(own) if name in UNSIGNED else own for name, own in unfolded])


def is_possible(elements: Elements, values: Array) -> Mask:
    """(n,): false for values that no state can have."""
    unfolded = _unfolded(elements, values).items()
    return np.all([(own >= 0) | (name not in UNSIGNED) for name, own in unfolded], axis=0)


def unfolded_pair(elements: Elements, names: Sequence[str], states: Array) -> Sequence[str]:
    """Two different elements that fix these two, in a set that the states outline."""
    if set(names) == {"i"}:
        # Its partner must be smooth, and e is wherever a is not.
        return "a" if elements.named(["a", "e"]).has_kink(states) else "e", "i"
    return ("a", "e") if set(names) <= set(_OF_SIZE_AND_SHAPE) else names


def refolded(pair: Elements, values: Array, names: Sequence[str]) -> Array:
    """From (2, n) values of their `unfolded_pair`."""
    known = dict(zip(pair.coordinates.names, values, strict=True))
    if known.keys() == {"a", "e"}:
        a, e = values
        known |= {name: a * (1 + sign * e) for name, sign in APSIDES.items()}
        known["period"] = 2 * np.pi * np.sqrt(a**3 / pair.focus.gm)
    return np.array([known[name] for name in names])


class Cones:
    """Each element over its scale, as axis + sign·|w|. One with no kink among these states has the sign 0."""

    def __init__(self, elements: Elements, states: Array, scales: Array) -> None:
        self.elements = elements
        self._scales = scales
        self._nominal = Conic(elements.focus, elements.setting.nominal)
        self._names = elements.coordinates.names
        self._sense = -1 if self._nominal.h[2, 0] < 0 else 1
        signs = APSIDES | {"e": 1, "i": self._sense}
        self.signs = [signs[name] if elements.is_kinked(name, states) else 0 for name in self._names]

    def is_length(self, row: int) -> bool:
        return self._names[row] in UNSIGNED and self.signs[row] > 0

    def parts(self, states: Array) -> Array:
        """(elements, 3, n): the axis, and then sign·w. A burn's part in w turns as its place does."""
        conic = Conic(self.elements.focus, states)
        parts = np.zeros((len(self._names), 3, states.shape[1]))
        if not all(self.signs):
            parts[:, 0] = self.elements.values(states)
        for part, name, sign in zip(parts, self._names, self.signs, strict=True):
            if not sign:
                continue
            if name == "i":
                part[0] = 0.0 if sign > 0 else np.pi
                part[1:] = sign * conic.i_vector(self._sense)
            elif name == "e":
                part[0] = 0.0
                part[1:] = conic.e_in_plane(self._nominal.r)
            else:
                part[0] = conic.a()
                part[1:] = sign * part[0] * conic.e_in_plane(self._nominal.r)
        return parts / self._scales[:, None, None]


class Planes(Observable):
    """axis + sign·(d·w) of each cone. The directions d are (elements, 2, trajectories)."""

    name = "planes"

    def __init__(self, cones: Cones, directions: Array) -> None:
        super().__init__(cones.elements.setting)
        self.coordinates = cones.elements.coordinates
        self._cones = cones
        self._directions = directions

    def values(self, states: Array) -> Array:
        parts = self._cones.parts(states)
        return parts[:, 0] + (self._directions * parts[:, 1:]).sum(axis=1)
