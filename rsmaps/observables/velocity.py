"""The velocity at a time: h(r, v) = v, in m/s and the model's axes."""

from rsmaps._types import Array
from rsmaps.observables.coordinates import METRES_A_SECOND, Coordinates
from rsmaps.observables.observable import Observable


class Velocity(Observable):
    name = "velocity"
    coordinates = Coordinates(("vx", "vy", "vz"), (METRES_A_SECOND,) * 3, ("$v_x$", "$v_y$", "$v_z$"))

    def values(self, states: Array) -> Array:
        return 1e3 * states[3:]
