"""What a radar at o measures: the range in km, and its rate in m/s. Both are geometric, with no light time.

ρ = r − o,    h(r, v) = (|ρ|, ρ · ρ̇ / |ρ|)
"""

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.vectors import dot, lengths
from rsmaps.geometry.pieces import Targets
from rsmaps.observables.coordinates import KILOMETRES, METRES_A_SECOND, Coordinates
from rsmaps.observables.observable import Observable, Singularity, nears_zero
from rsmaps.polynomials.splitting import Unusable


class Radar(Observable):
    name = "radar"
    coordinates = Coordinates(("range", "range_rate"), (KILOMETRES, METRES_A_SECOND), ("range", "range rate"))
    needs_observer = True

    def values(self, states: Array) -> Array:
        sights, rates = np.split(states - self.setting.observers, 2)
        ranges = lengths(sights)
        return np.array([ranges, 1e3 * dot(sights, rates) / ranges])

    def may_be_singular(self, states: Array, resolution: float) -> bool:
        return nears_zero(self.values(states)[0])

    def singularities(self) -> list[Singularity]:
        cause = "the observer is inside the reachable set, where the range rate is singular"
        failure = Unusable("observer-inside", f"{cause}; use a smaller dv_max or another observer")
        return [Singularity(Targets(np.vstack([self.setting.observers[:3], [0.0]])), failure)]
