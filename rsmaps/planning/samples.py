"""Trajectories that stand for the set: at its edge, or drawn by how likely they are."""

from dataclasses import dataclass

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.vectors import direction_of, lengths
from rsmaps.dynamics.variables import IMPULSE, SIGMA_RADIUS, STATE_ERROR
from rsmaps.flow.spacecraft import Spacecraft
from rsmaps.polynomials.design import evenly


@dataclass(frozen=True)
class Samples:
    craft: Spacecraft
    u: Array  # (3, n)
    burns: Array  # in seconds
    errors: Array  # (the variables of the uncertainty, n), in sigmas

    def __len__(self) -> int:
        return len(self.burns)

    def states(self, times: Array) -> Array:
        """(6, n, times). NaN where the flow does not reach, and once a trajectory has fallen."""
        u, burns, errors = (
            np.repeat(part, len(times), axis=-1) for part in (self.u, self.burns, self.errors)
        )
        each = np.tile(times, len(self))
        inputs = self.craft.inputs(u, burns, each)
        if len(errors):
            inputs = np.vstack([inputs, np.zeros((STATE_ERROR.start - len(inputs), len(each))), errors])
        found = self.craft.flow.at_times(inputs, each)
        states = np.where(self.craft.has_fallen(inputs, found.s), np.nan, found.states)
        return states.reshape(6, len(self), len(times))


def at_the_edge(craft: Spacecraft, time: float, sigmas: float, count: int) -> Samples:
    """Up to so many that outline the set by this time. The first is the nominal."""
    inputs = craft.scattered(time, sigmas)
    # An odd stride keeps both of the kinds that alternate there.
    inputs = inputs[:, :: (inputs.shape[1] // count + 1) | 1]
    return Samples(craft, inputs[IMPULSE], craft.nominal_burn_times(inputs), inputs[STATE_ERROR.start :])


def by_likelihood(craft: Spacecraft, count: int) -> Samples:
    """As likely to have burned as not. A burn's time, direction and size are each uniform."""
    burned, size, height, turn, when = evenly(count, 5)
    u = (burned < 0.5) * size * direction_of(np.array([np.arcsin(2 * height - 1), 2 * np.pi * turn]))
    errors = np.random.default_rng(0).normal(size=(craft.free.uncertain_rows, count))
    # The maps hold no further out.
    errors /= np.maximum(lengths(errors) / SIGMA_RADIUS, 1.0)
    return Samples(craft, u, craft.case.burns_at(when), errors)
