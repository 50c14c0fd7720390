"""Answers that owe nothing to rsmaps: textbook equations under scipy's integrator."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

MU, LU, TU = 0.0121505839, 384400.0, 375190.464423878
GM_EARTH, EARTH_RADIUS, EARTH_J2 = 398600.435507, 6378.1363, 1.08262668e-3
STABLE, STABLE_PERIOD = [1.07523949148639, 0, -0.202146176080457, 0, -0.192431661980241, 0], 2.26679784217712
GATEWAY, GATEWAY_PERIOD = (
    [1.02202815472411, 0, -0.182101352652963, 0, -0.103270818092086, 0],
    1.51119865689808,
)
# Seconds after 2018-12-27T06:00 UTC, and Sentinel-3A in ICRF, from CNES and the International DORIS Service.
SENTINEL = np.array(
    [
        [743, 3070.428879, 5380.51223, 3627.143799],
        [4403, -2023.282328, -1992.484466, -6604.137951],
        [15383, -2979.694022, -6536.140644, -97.947899],
        [30023, 2070.823595, 5918.401853, -3512.506385],
        [48323, 2324.45883, 6238.816634, -2705.172726],
        [62963, -981.932603, -4355.954245, 5616.539862],
        [84923, 2711.942464, 6582.074566, -970.268306],
    ]
)


# The forces run millions of times, so they use floats where numpy would be slower.
def pull(gm, offset):
    return -gm / math.hypot(*offset.tolist()) ** 3 * offset


def bulge(gm, radius, j2, r, pole=(0, 0, 1)):
    x, y, z = r.tolist()
    a, b, c = map(float, pole)
    size = math.hypot(x, y, z)
    sine = (a * x + b * y + c * z) / size
    strength = 1.5 * j2 * gm * radius**2 / size**4
    outward = strength * (5 * sine**2 - 1) / size
    poleward = -2 * strength * sine
    return np.array([outward * x + poleward * a, outward * y + poleward * b, outward * z + poleward * c])


@dataclass
class World:
    """States are in the model's units; impulses in m/s, times in s and results in km."""

    acceleration: Any
    length: float = 1.0
    time: float = 1.0

    def fly(self, state, dv, seconds, start=0.0, **options):
        state = np.array(state, float)
        state[3:] += np.asarray(dv) * self.time / (1e3 * self.length)

        def rates(t, y):
            return np.concatenate([y[3:], self.acceleration(t, y[:3], y[3:])])

        span = np.array([start, start + seconds]) / self.time
        return solve_ivp(rates, span, state, method="DOP853", rtol=3e-14, atol=1e-14, **options)

    def state(self, state, dv, seconds, start=0.0):
        return self.fly(state, dv, seconds, start).y[:, -1]

    def position(self, state, dv, seconds, start=0.0):
        return self.state(state, dv, seconds, start)[:3] * self.length

    def burned(self, state, dv, burn, seconds):
        """The position, if the impulse is made at `burn`."""
        if burn >= seconds:
            return self.position(state, np.zeros(3), seconds)
        return self.position(
            self.state(state, np.zeros(3), burn) if burn else state, dv, seconds - burn, burn
        )

    def section(self, state, dv, seconds, start=0.0, rungs=1):
        """The crossing nearest in time to the last one, as the impulse grows in `rungs` steps."""
        r, v = np.split(self.state(state, np.zeros(3), seconds, start), 2)
        along, up = (x / np.linalg.norm(x) for x in (v, np.cross(r, v)))

        def height(_, y):
            return (y[:3] - r) @ along

        height.direction = 1
        when = (start + seconds) / self.time
        for share in np.arange(1, rungs + 1) / rungs:
            flight = self.fly(state, share * np.asarray(dv), 1.4 * seconds, start, events=height)
            nearest = np.abs(flight.t_events[0] - when).argmin()
            when, offset = flight.t_events[0][nearest], flight.y_events[0][nearest, :3] - r
        return np.array([np.cross(up, along) @ offset, up @ offset]) * self.length


def crtbp(mu=MU, length=LU, time=TU):
    def acceleration(_, r, v):
        x, y, z = r.tolist()
        vx, vy, _ = v.tolist()
        earth = (1 - mu) / math.hypot(x + mu, y, z) ** 3
        moon = mu / math.hypot(x - 1 + mu, y, z) ** 3
        return np.array(
            [
                x + 2 * vy - earth * (x + mu) - moon * (x - 1 + mu),
                y - 2 * vx - (earth + moon) * y,
                -(earth + moon) * z,
            ]
        )

    return World(acceleration, length, time)


def two_body(gm=GM_EARTH, radius=EARTH_RADIUS, j2=0.0):
    if not j2:
        return World(lambda _, r, v: pull(gm, r))
    return World(lambda _, r, v: pull(gm, r) + bulge(gm, radius, j2, r))


def kepler(states, seconds, gm=GM_EARTH):
    """(n, 6) elliptic states after these seconds, by Lagrange's f and g; and the least radius so far."""
    r, v = np.hsplit(np.array(states, float), 2)
    radius = np.linalg.norm(r, axis=1)
    a = 1 / (2 / radius - (v * v).sum(axis=1) / gm)
    cosine, sine = 1 - radius / a, (r * v).sum(axis=1) / np.sqrt(gm * a)
    e, first, motion = np.hypot(cosine, sine), np.arctan2(sine, cosine), np.sqrt(gm / a**3)
    mean = first - sine + motion * seconds
    last = mean + e * np.sin(mean)
    for _ in range(30):
        last -= (last - e * np.sin(last) - mean) / (1 - e * np.cos(last))
    turn, end = last - first, a * (1 - e * np.cos(last))
    f, g = 1 - a / radius * (1 - np.cos(turn)), seconds - (turn - np.sin(turn)) / motion
    f_rate, g_rate = -np.sqrt(gm * a) * np.sin(turn) / (end * radius), 1 - a / end * (1 - np.cos(turn))
    passes_periapsis = np.floor(last / (2 * np.pi)) > np.floor(first / (2 * np.pi))
    least = np.where(passes_periapsis, a * (1 - e), np.minimum(radius, end))
    return np.c_[f[:, None] * r + g[:, None] * v, f_rate[:, None] * r + g_rate[:, None] * v], least


def kepler_burned(state, dv, burns, seconds, gm=GM_EARTH):
    """`kepler`, for (n, 3) impulses in m/s at these times."""
    states, before = kepler(np.broadcast_to(state, (len(dv), 6)), burns, gm)
    states[:, 3:] += np.asarray(dv) / 1e3
    states, after = kepler(states, seconds - burns, gm)
    return states, np.minimum(before, after)


def bearing(offset):
    return np.array([np.arctan2(offset[1], offset[0]), np.arcsin(offset[2] / np.linalg.norm(offset))])


def angle_gap(a, b):
    return np.linalg.norm((np.subtract(a, b) + np.pi) % (2 * np.pi) - np.pi, axis=-1)


def on_sphere(count, radius=10.0, seed=0):
    directions = np.random.default_rng(seed).normal(size=(count, 3))
    return radius * directions / np.linalg.norm(directions, axis=1, keepdims=True)


def in_ball(count, radius=10.0, seed=0):
    return on_sphere(count, radius, seed) * np.random.default_rng(seed + 1).random((count, 1)) ** (1 / 3)


def in_fields(centres, points, side):
    """(fields, points), by the gnomonic projection about each centre."""
    (a0, d0), (a, d) = centres.T[:, :, None], points.T
    depth = np.sin(d0) * np.sin(d) + np.cos(d0) * np.cos(d) * np.cos(a - a0)
    east = np.cos(d) * np.sin(a - a0) / depth
    north = (np.cos(d0) * np.sin(d) - np.sin(d0) * np.cos(d) * np.cos(a - a0)) / depth
    return (depth > 0) & (np.maximum(abs(east), abs(north)) <= np.tan(side / 2) * (1 + 1e-9))
