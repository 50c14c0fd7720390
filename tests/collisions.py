"""Conjunction messages, and a probability that owes nothing to rsmaps: classical elements under scipy."""

import re

import numpy as np
from scipy.integrate import dblquad
from scipy.linalg import block_diag
from scipy.optimize import least_squares, newton
from scipy.spatial.transform import Rotation
from truth import GM_EARTH

TCA = "2024-05-01T12:00:00.000"
AXES = "R", "T", "N", "RDOT", "TDOT", "NDOT"
STATE = "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"
LOWER = list(zip(*np.tril_indices(6), strict=True))


def rtn(state):
    radial, normal = state[:3], np.cross(state[:3], state[3:])
    return np.array([axis / np.linalg.norm(axis) for axis in (radial, np.cross(normal, radial), normal)])


def covariance(state, radial, along, normal):
    """In RTN, from sigmas in km. An error along the path is one of timing, as in a real prediction."""
    r, v = np.reshape(state, (2, 3)) @ rtn(state).T
    root = np.diag([radial, 0, normal, *(np.array([radial, radial, normal]) * v[1] / r[0])])
    root[:, 1] = timing_error(state, along)
    return root @ root.T + np.diag([0, radial**2, 0, 0, 0, 0])


def crossing(state, angle, offset):
    """An orbit like this one but turned about the vertical, which passes it at this offset in RTN."""
    state = np.array(state, float)
    velocity = Rotation.from_rotvec(angle * rtn(state)[0]).apply(state[3:])
    return np.r_[state[:3] + np.array(offset) @ rtn(state), velocity]


def cdm_text(states, covariances, radius=10, frame="GCRF", tca=TCA):
    """KVN. The covariances are in RTN and km, and the radius in m."""
    lines = [
        "CCSDS_CDM_VERS = 1.0",
        "CREATION_DATE = 2020-01-01T00:00:00",
        "ORIGINATOR = TEST",
        f"TCA = {tca}",
    ]
    lines += [f"COMMENT HBR = {radius} [m]"] * bool(radius)
    for k, (name, state, matrix) in enumerate(zip(("OURS", "THEIRS"), states, covariances, strict=True), 1):
        lines += [f"OBJECT = OBJECT{k}", f"OBJECT_DESIGNATOR = {k}0000", f"OBJECT_NAME = {name}"]
        lines += ["COVARIANCE_METHOD = CALCULATED", f"REF_FRAME = {frame}"]
        lines += [
            f"{key} = {x:.15g} [km{'/s' * ('DOT' in key)}]" for key, x in zip(STATE, state, strict=True)
        ]
        for i, j in LOWER:
            unit = "m**2" + ("", "/s", "/s**2")[i // 3 + j // 3]
            lines.append(f"C{AXES[i]}_{AXES[j]} = {1e6 * matrix[i][j]:.15e} [{unit}]")
    return "\n".join([*lines, ""])


def under_objects(text, first, second):
    """With some lines before each object's state."""
    head, one, other = text.split("\nX =")
    return f"{head}\n{first}\nX ={one}\n{second}\nX ={other}".replace("\n\n", "\n")


def timing_error(state, along):
    """In RTN: the error of a spacecraft that is so many km early, as thin air makes it."""
    r, v = np.reshape(state, (2, 3)) @ rtn(state).T
    return along / np.linalg.norm(v) * np.r_[v, -GM_EARTH / r[0] ** 2, 0, 0]


def dcp_comments(error, sigma):
    """Of an error in RTN, in km and km/s, which is one sigma of the density's."""
    position, velocity = (" ".join(f"{x:.15e}" for x in part) for part in np.split(1e3 * error / sigma, 2))
    return (
        f"COMMENT DCP Density Forecast Uncertainty = {sigma}\n"
        f"COMMENT DCP Sensitivity Vector RTN Pos = {position} [m]\n"
        f"COMMENT DCP Sensitivity Vector RTN Vel = {velocity} [m/sec]"
    )


def parsed_density_errors(text):
    """Of each object of a message of NASA's, in RTN and km."""
    values = [np.array(own.split(), float) for own in re.findall(r"COMMENT DCP .*= ([^[\n]*)", text)]
    return [1e-3 * values[k] * np.r_[values[k + 1], values[k + 2]] for k in (0, 3)]


def as_xml(text):
    def element(line):
        if line.startswith("COMMENT"):
            return f"<COMMENT>{line[8:]}</COMMENT>"
        key, value, unit = re.fullmatch(r"(\w+) = (.*?)(?: \[(.*)\])?", line).groups()
        return f"<{key}" + (f' units="{unit}"' if unit else "") + f">{value}</{key}>"

    head, *objects = (
        "\n".join(map(element, part.splitlines())) for part in re.split(r"(?m)^(?=OBJECT =)", text)
    )
    segments = "".join(f"<segment><metadata>{own}</metadata></segment>" for own in objects)
    return f'<?xml version="1.0"?>\n<cdm><body>{head.partition(chr(10))[2]}{segments}</body></cdm>'


def parsed(text):
    """The states and the RTN covariances of a message in KVN, in km."""
    states, covariances = [], []
    for part in re.split(r"(?m)^OBJECT\s*=", text)[1:]:
        values = dict(re.findall(r"(?m)^(\w+)\s*=\s*(\S+)", part))
        states.append(np.array([float(values[key]) for key in STATE]))
        covariances.append(np.zeros((6, 6)))
        for i, j in LOWER:
            covariances[-1][i, j] = covariances[-1][j, i] = 1e-6 * float(values[f"C{AXES[i]}_{AXES[j]}"])
    return states, covariances


def elements_of(state):
    """n, e cos ω, e sin ω, i, Ω and ω + M. The orbit must be inclined."""
    r, v = state[:3], state[3:]
    h = np.cross(r, v)
    node, tilt = np.arctan2(h[0], -h[1]), np.arccos(h[2] / np.linalg.norm(h))
    back = Rotation.from_euler("ZX", [node, tilt]).inv()
    (x, y, _), (ex, ey, _) = back.apply([r, np.cross(v, h) / GM_EARTH - r / np.linalg.norm(r)])
    e, perigee = np.hypot(ex, ey), np.arctan2(ey, ex)
    true = np.arctan2(y, x) - perigee
    eccentric = np.arctan2(np.sqrt(1 - e * e) * np.sin(true), e + np.cos(true))
    motion = np.sqrt(GM_EARTH * (2 / np.linalg.norm(r) - v @ v / GM_EARTH) ** 3)
    return np.array([motion, ex, ey, tilt, node, perigee + eccentric - e * np.sin(eccentric)])


def state_of(elements, time):
    n, ex, ey, tilt, node, latitude = elements
    e, perigee, axis = np.hypot(ex, ey), np.arctan2(ey, ex), np.cbrt(GM_EARTH / n**2)
    mean = latitude - perigee + n * time
    anomaly = newton(lambda x: x - e * np.sin(x) - mean, mean, lambda x: 1 - e * np.cos(x), tol=1e-13)
    cos, sin, root = np.cos(anomaly), np.sin(anomaly), np.sqrt(1 - e * e)
    flat = axis * np.array([[cos - e, root * sin, 0], np.array([-sin, root * cos, 0]) * n / (1 - e * cos)])
    return Rotation.from_euler("ZXZ", [node, tilt, perigee]).apply(flat).ravel()


def _slopes(function, x, steps):
    return np.transpose([(function(x + d) - function(x - d)) / (2 * d.sum()) for d in np.diag(steps)])


def _to_elements(state):
    """From an error in RTN to that of the elements."""
    mean = elements_of(state)
    slopes = _slopes(lambda x: state_of(x, 0), mean, 1e-5 * np.r_[mean[0], np.ones(5)])
    return np.linalg.solve(slopes, np.kron(np.eye(2), rtn(state)).T)


def _joint_root(covariances, density_errors):
    """Of both objects' errors, each in its own RTN."""
    shared = np.outer(*density_errors)
    joint = np.block([[covariances[0], shared], [shared.T, covariances[1]]])
    sigmas = np.sqrt(np.diag(joint))
    values, vectors = np.linalg.eigh(joint / np.outer(sigmas, sigmas))
    return sigmas[:, None] * vectors * np.sqrt(values.clip(0))


def casali_probability(states, covariances, density_errors, radius):
    """The flat integral, with g₁g₂ᵀ + g₂g₁ᵀ taken from the summed covariance."""
    summed = sum(rtn(x).T @ own[:3, :3] @ rtn(x) for x, own in zip(states, covariances, strict=True))
    shared = np.outer(*(own[:3] @ rtn(x) for x, own in zip(states, density_errors, strict=True)))
    apart = states[0] - states[1]
    plane = np.linalg.svd(apart[None, 3:])[2][1:]
    return flat_probability(plane @ apart[:3], plane @ (summed - shared - shared.T) @ plane.T, radius)


def flat_probability(mean, covariance, radius):
    inverse, scale = np.linalg.inv(covariance), 2 * np.pi * np.sqrt(np.linalg.det(covariance))

    def density(rho, angle):
        offset = rho * np.array([np.cos(angle), np.sin(angle)]) - mean
        return rho * np.exp(-offset @ inverse @ offset / 2) / scale

    return dblquad(density, 0, 2 * np.pi, 0, radius, epsabs=0, epsrel=1e-5)[0]


def curved_probability(states, covariances, radius, density_errors=None):
    """The flat integral at the likeliest collision. The radius is in km."""
    one, other = map(elements_of, states)
    root = _joint_root(covariances, np.zeros((2, 6)) if density_errors is None else density_errors)
    first, second = np.split(block_diag(*map(_to_elements, states)) @ root, 2)

    def apart(x):
        return state_of(one + first @ x[:12], x[12]) - state_of(other + second @ x[:12], x[12])

    def misses(x):
        return np.r_[x[:12], apart(x)[:3] / (radius / 4)]

    steps = np.r_[np.full(12, 1e-2), 1e-3]
    x = least_squares(misses, np.zeros(13), lambda x: _slopes(misses, x, steps), method="lm").x
    plane = np.linalg.svd(apart(x)[None, 3:])[2][1:]
    slopes = plane @ _slopes(apart, x, steps)[:3, :12]
    return flat_probability(plane @ apart(x)[:3] - slopes @ x[:12], slopes @ slopes.T, radius)


def least_distance(states):
    """Of two Keplerian orbits, near their time."""
    one, other = map(elements_of, states)
    return np.linalg.norm(
        least_squares(lambda t: (state_of(one, t[0]) - state_of(other, t[0]))[:3], [0.0]).fun
    )
