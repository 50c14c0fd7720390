"""e and i have a kink at zero, which no polynomial follows. These are smooth forms of the same elements.

An apsis has the kink of e. With another element of size or shape it fixes a and e, so it is then unfolded
into those. The solver takes the squares of e and i, and an envelope takes the `Planes` of their cones.
"""

from collections.abc import Sequence

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.observables.elements import APSIDES, UNSIGNED, Conic, Elements
from rsmaps.observables.observable import Observable
from rsmaps.observables.state_views import Scaled
from rsmaps.observables.views import View

_OF_SIZE_AND_SHAPE = {"a", "e", "period", "periapsis", "apoapsis"}


class Kinked:
    """Elements, in a set that these states outline. A view's values are those over their `scales`."""

    def __init__(self, elements: Elements, scales: Array, states: Array) -> None:
        self.elements = elements
        self.scales = scales
        self._kinks = {name for name in (*UNSIGNED, *APSIDES) if elements.is_kinked(name, states)}

    def has_kink(self, name: str) -> bool:
        return name in self._kinks

    def _unfolded(self, values: Array) -> dict[str, Array]:
        given = dict(zip(self.elements.coordinates.names, values, strict=True))
        of_shape = given.keys() & _OF_SIZE_AND_SHAPE
        # An eccentric orbit's apsis can be far narrower than a slack in a and e.
        if len(of_shape) != 2 or not of_shape & APSIDES.keys() & self._kinks:
            return given
        a, e = _a_and_e(given, self.elements.focus.gm)
        return {"a": a, "e": e} | {name: own for name, own in given.items() if name not in of_shape}

    def squared(self, values: Array) -> Array:
        """Unfolded, and with a kinked e or i as a square that keeps its sign."""
        to_square = self._kinks.intersection(UNSIGNED)
        return np.array(
            [own * np.abs(own) if name in to_square else own for name, own in self._unfolded(values).items()]
        )

    def is_possible(self, values: Array) -> Mask:
        """(n,): false for values that no state can have."""
        unfolded = self._unfolded(values).items()
        return np.all([(own >= 0) | (name not in UNSIGNED) for name, own in unfolded], axis=0)

    def pair_for(self, names: Sequence[str]) -> Elements:
        """Two different elements that fix these, of which one has a kink."""
        if set(names) == {"i"}:
            # Its partner must be smooth, and e is wherever a is not.
            return self.elements.named(["a" if self.has_kink("e") else "e", "i"])
        return self.elements.named(["a", "e"] if set(names) <= _OF_SIZE_AND_SHAPE else names)


def kinked_elements(view: View) -> Kinked | None:
    """None unless the view is of elements, and its set comes near a kink of one."""
    scaled = view.observable
    if not (isinstance(scaled, Scaled) and isinstance(scaled.unscaled, Elements)):
        return None
    states = view.outline.widest.states
    return Kinked(scaled.unscaled, scaled.scales, states) if scaled.has_kink(states) else None


def _a_and_e(given: dict[str, Array], gm: float) -> tuple[Array, Array]:
    """From the radius of an apsis, and one more element of size or shape."""
    apsis, sign = next((given[name], sign) for name, sign in APSIDES.items() if name in given)
    if "e" in given:
        return apsis / (1 + sign * given["e"]), given["e"]
    if "period" in given:
        a = np.cbrt(gm * (given["period"] / (2 * np.pi)) ** 2)
    else:
        a = given["a"] if "a" in given else (given["periapsis"] + given["apoapsis"]) / 2
    return a, sign * (apsis / a - 1)


def refolded(pair: Elements, values: Array, names: Sequence[str]) -> Array:
    """From (2, n) values of the `Kinked.pair_for` these names."""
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
        signs = APSIDES | {"e": 1, "i": 1}
        self.signs = [signs[name] if elements.is_kinked(name, states) else 0 for name in self._names]

    def is_length(self, row: int) -> bool:
        return self._names[row] in UNSIGNED

    def to_elements(self, values: Array) -> Array:
        """From (2, n) values of the cones. Near 180°, that of the inclination is π − i."""
        values = values * self._scales[:, None]
        for row, name in enumerate(self._names):
            if name == "i" and self.signs[row] and self._sense < 0:
                values[row] = np.pi - values[row]
        return values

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
                part[0] = 0.0
                part[1:] = conic.i_vector(self._sense)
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
