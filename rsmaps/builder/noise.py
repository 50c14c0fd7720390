"""The transition matrices along the nominal orbit that carry the forces which the model lacks."""

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.frames import local_axes
from rsmaps.builder.integration import Integration
from rsmaps.flow.noise import Noise
from rsmaps.taylor.integrator import S, T

# Radians between nodes. From a start at a thousandth of that they widen by this factor, as the noise grows.
_STEP, _WIDENING, _FEWEST = 0.15, 1.25, 32
# Of the differences, as a share of what a radian of flight changes.
_DIFFERENCE = 1e-6


def transitions_along(integration: Integration, states: Array) -> Array:
    """(states, 7, 7): of a deviation at a fixed s, from the state before. By central differences."""
    length, pace = integration.radian_lengths(states), integration.pace(states)
    sizes = _DIFFERENCE * np.array([length] * 3 + [length / pace] * 3 + [pace])[:, :-1]
    transitions = np.tile(np.eye(S), (states.shape[1], 1, 1))
    for row in range(S):
        ends = []
        for sign in (1, -1):
            moved = states[:, :-1].copy()
            moved[row] += sign * sizes[row] / integration.units[row]
            ends.append(integration.measured(integration.to_s(moved, states[S, 1:])))
        transitions[1:, :, row] = ((ends[0] - ends[1]) / (2 * sizes[row])).T
    return np.nan_to_num(transitions)


def build_noise(integration: Integration, nominal: Array, sigma: float, time: float, last: float) -> Noise:
    """From the case's own time to s = `last`. `nominal` has states from s = 0 on, with all the forces."""
    integration, first = integration.rough, integration.origin[S]
    step = min(_STEP, (last - first) / _FEWEST)
    early = np.cumsum(step * _WIDENING ** np.arange(np.log(1e-3) / np.log(_WIDENING), 0))
    s = (
        first
        + np.r_[
            0.0, early, np.linspace(early[-1], last - first, 2 + int((last - first - early[-1]) / step))[1:]
        ]
    )
    earlier = [integration.origin[:, None]]
    for place in s[1:][s[1:] < 0]:
        earlier.append(integration.to_s(earlier[-1], place))
    known = np.hstack([*earlier, nominal])
    states = integration.to_s(known[:, np.maximum(np.searchsorted(known[S], s, side="right") - 1, 0)], s)
    states = states[:, np.minimum.accumulate(np.isfinite(states[S]))]
    s, measured = s[: states.shape[1]], integration.measured(states)
    axes = local_axes("rtn", measured[:3].T, measured[3:6].T)
    axes[np.isnan(axes).any(axis=(1, 2))] = np.eye(3)
    return Noise(sigma, time, s, measured[T], axes, transitions_along(integration, states))
