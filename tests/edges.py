"""Points on the edge of a reachable set, found by integration alone. Nothing here uses rsmaps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import truth
from scipy.integrate import solve_ivp
from scipy.stats import chi2


def earth(r, _):
    """With J2. Arrays are (3, n)."""
    square = np.einsum("in,in->n", r, r)
    central = -truth.GM_EARTH / (square * np.sqrt(square))
    bulge = 1.5 * truth.EARTH_J2 * truth.EARTH_RADIUS**2 * central / square
    total = r * (central + bulge * (1 - 5 * r[2] ** 2 / square))
    total[2] += 2 * bulge * r[2]
    return total


def earth_and_moon(r, v):
    """In km and seconds."""
    total = np.array([r[0] + 2 * truth.TU * v[1], r[1] - 2 * truth.TU * v[0], 0 * r[0]])
    for share, x in ((1 - truth.MU, -truth.MU), (truth.MU, 1 - truth.MU)):
        offset = r - np.array([[x * truth.LU], [0], [0]])
        square = np.einsum("in,in->n", offset, offset)
        total -= share * truth.LU**3 / (square * np.sqrt(square)) * offset
    return total / truth.TU**2


@dataclass
class Watch:
    acceleration: Any
    state: Any  # km and km/s
    dv_max: float  # m/s
    window: float
    time: float
    sigmas: Any  # of the state's six numbers

    def coast(self, states, seconds):
        """Each column for its own time."""

        def rates(_, y):
            r, v = y.reshape(2, 3, -1)
            return (np.concatenate([v, self.acceleration(r, v)]) * seconds).ravel()

        flight = solve_ivp(rates, (0, 1), states.ravel(), "DOP853", [1], rtol=1e-12, atol=1e-12)
        return flight.y.reshape(6, -1)

    def states(self, x, burns):
        """`x` is the impulse over dv_max, and then the state's error in sigmas."""
        states = self.coast(np.c_[self.state] + np.c_[self.sigmas] * x[3:], burns)
        states[3:] += x[:3] * self.dv_max / 1e3
        return self.coast(states, self.time - burns)

    def in_sky(self, observer):
        def view(states):
            x, y, z = states[:3] - np.c_[observer]
            return np.array([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])

        return view

    def on_section(self):
        r, v = np.split(self.states(np.zeros((9, 1)), np.zeros(1))[:, 0], 2)
        along, up = (x / np.linalg.norm(x) for x in (v, np.cross(r, v)))

        def view(states):
            for _ in range(5):
                states = self.coast(states, along @ (r[:, None] - states[:3]) / (along @ states[3:]))
            return np.array([np.cross(up, along), up]) @ (states[:3] - r[:, None])

        return view

    def edge(self, view, count, confidence=0.99, seed=0):
        """(count, outputs) points that each reach furthest some way for their burn time, and their `x`."""
        random, step = np.random.default_rng(seed), 1e-3
        burns = min(self.window, self.time) * np.clip(random.uniform(-0.2, 1.1, count), 0, 0.999)
        x = np.zeros((9, count))
        for turn in range(3):
            nudged = x[:, None] + step * np.eye(9, 10, 1)[:, :, None]
            images = view(self.states(nudged.reshape(9, -1), np.tile(burns, 10))).reshape(-1, 10, count)
            limit = np.sqrt(chi2.ppf(confidence, len(images))) * np.any(self.sigmas)
            slopes = (images[:, 1:] - images[:, :1]).transpose(2, 0, 1) * np.repeat([1, limit], [3, 6])
            if not turn:
                aim = random.normal(size=(count, 9, 1))
            # Directions that are even on the ellipsoid, and that turn with a curved set.
            rising = (np.linalg.pinv(slopes) @ slopes @ aim)[:, :, 0].T
            u, error = (part / (np.linalg.norm(part, axis=0) + 1e-300) for part in np.split(rising, [3]))
            x = np.vstack([u, limit * error])
        return view(self.states(x, burns)).T, x, burns

    def sigmas_needed(self, view, points, impulses, burns, slack):
        """How far from its estimate the state must be for each burn to land within `slack` of its point."""
        count, step = len(points), 1e-3
        x = np.vstack([impulses.T / self.dv_max, np.zeros((6, count))])
        for _ in range(3):
            nudged = x[:, None] + step * np.eye(9, 7, -2)[:, :, None] * (np.arange(7) > 0)[:, None]
            images = view(self.states(nudged.reshape(9, -1), np.tile(burns, 7))).reshape(-1, 7, count)
            slopes = (images[:, 1:] - images[:, :1]).transpose(2, 0, 1) / step
            wanted = (points - images[:, 0].T)[:, :, None] + slopes @ x[3:].T[:, :, None]
            # The slack counts as further errors, of which the same number of sigmas is allowed.
            both = np.concatenate([slopes, np.tile(slack / 3 * np.eye(len(images)), (count, 1, 1))], axis=2)
            answers = (np.linalg.pinv(both) @ wanted)[:, :, 0].T
            x[3:] = answers[:6]
        return np.linalg.norm(answers, axis=0)


def random_watch(seed):
    """A low, geostationary, eccentric or halo orbit, in turn. One in five has an exact state."""
    random, kind = np.random.default_rng(seed), seed % 4
    if kind == 3:
        state, period = ((truth.STABLE, truth.STABLE_PERIOD), (truth.GATEWAY, truth.GATEWAY_PERIOD))[
            seed // 4 % 2
        ]
        state, period = np.array(state) * np.repeat([truth.LU, truth.LU / truth.TU], 3), period * truth.TU
        window, forces = period * random.uniform(0.1, 0.4), earth_and_moon
        time = window + period * random.uniform(0.05, 0.5)
    else:
        axis, most = ((random.uniform(6900, 7500), 0.01), (42164, 0.001), (random.uniform(22e3, 27e3), 0.7))[
            kind
        ]
        e, anomaly = most * random.uniform(0.6, 1), random.uniform(0, 2 * np.pi)
        p, turn = axis * (1 - e**2), np.linalg.qr(random.normal(size=(3, 3)))[0] if kind != 1 else np.eye(3)
        r = p / (1 + e * np.cos(anomaly)) * np.array([np.cos(anomaly), np.sin(anomaly), 0])
        v = np.sqrt(truth.GM_EARTH / p) * np.array([-np.sin(anomaly), e + np.cos(anomaly), 0])
        state, period, forces = (
            np.r_[turn @ r, turn @ v],
            2 * np.pi * np.sqrt(axis**3 / truth.GM_EARTH),
            earth,
        )
        window = period * random.uniform(0.2, 1.5)
        time = window * random.uniform(0.7, 1) + period * random.uniform(0, 2)
    sigmas = np.repeat(10 ** random.uniform([-2, -5.7], [0, -4]), 3) * (seed % 5 != 4)
    return Watch(forces, state, 10 ** random.uniform(-0.5, 0.7), window, time, sigmas)
