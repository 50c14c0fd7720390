"""Least squares for an impulse at a given time, the state's error and the unmodelled forces together.

Many burn times are fitted side by side, as lanes. A lane's unknowns are the nuisances, each with a prior of
one sigma, and then u.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from rsmaps._types import Array
from rsmaps.flow.blocks import CAUSE_STATE, SIGMA_RADIUS
from rsmaps.inference.measurements import Measurements
from rsmaps.spaces.flown import Flown

# Added to χ² times |u|². It picks the cheapest among equal fits, and is too small to move any other.
TIE_BREAK = 1e-3
_ROUNDS = 30
# A lane is done when its next step promises less than this of χ², plus this share of it.
_GAIN, _SHARE_OF_MISFIT = 1e-3, 1e-5
# Patterns of the unmodelled forces that move no sighting by this many sigmas are left out.
_UNSEEN_NOISE = 0.02
# The state's error may go this far past the radius of the maps, where its prior has long ruled the fit out.
_STATE_REACH = 1.5


@dataclass
class Fits:
    """The first axis runs over the lanes."""

    places: Array  # of the burn
    unknowns: Array
    chi_square: Array
    vector: Array  # whose squared length that is: the misses in sigmas, then the nuisances
    triangle: Array  # (lanes, 3, 4): with the nuisances refitted, χ² is |T (δu, 1)|² and a constant
    s: Array  # (lanes, sightings)

    @property
    def u(self) -> Array:
        return self.unknowns[:, -3:]

    @property
    def objective(self) -> Array:
        return self.chi_square + TIE_BREAK * (self.u**2).sum(axis=1)

    def likeliest(self, allowance: float) -> int:
        """The lane to report, among those within `allowance` of the least χ².

        A burn's size and direction are each taken as uniform, which gives u the density 1/|u|². So where the
        sightings hardly tell burn times apart, the cheaper wins.
        """
        score = self.chi_square + 2 * np.log((self.u**2).sum(axis=1) + 1e-30)
        return int(np.where(self.chi_square <= self.chi_square.min() + allowance, score, np.inf).argmin())

    def take(self, which: Any) -> "Fits":
        return Fits(*(getattr(self, field.name)[which] for field in fields(self)))

    def put(self, which: Any, other: "Fits") -> None:
        for field in fields(self):
            getattr(self, field.name)[which] = getattr(other, field.name)

    def merged(self, other: "Fits") -> "Fits":
        """In the order of the burn's time."""
        both = Fits(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))
        return both.take(np.unique(both.places, return_index=True)[1])


def triangle_of(system: Array) -> Array:
    return np.asarray(np.linalg.qr(system, mode="r"))


class Ellipsoids:
    """Each lane's χ² as a function of u, along the principal axes: Σ (widths · u − goals)² and a constant."""

    def __init__(self, triangle: Array, u: Array) -> None:
        turn, self.widths, self.axes = np.linalg.svd(triangle[:, :, :3])
        self.goals = np.einsum(
            "nji,nj->ni", turn, np.einsum("nij,nj->ni", triangle[:, :, :3], u) - triangle[:, :, 3]
        )

    def impulse(self, ridge: Array) -> Array:
        """Along those axes, the u that minimises χ² + ridge · |u|²."""
        return self.widths * self.goals / (self.widths**2 + ridge[:, None])

    def misfit(self, along: Array) -> Array:
        return ((self.widths * along - self.goals) ** 2).sum(axis=1)

    def ridge_where(self, reached: Any) -> Array:
        """The least ridge from which a condition on `impulse(ridge)` holds."""
        low, high = np.full(len(self.goals), np.log(TIE_BREAK)), np.full(len(self.goals), 90.0)
        at_once = reached(self.impulse(np.exp(low)))
        for _ in range(0 if at_once.all() else 36):
            middle = (low + high) / 2
            holds = reached(self.impulse(np.exp(middle)))
            low, high = np.where(holds, low, middle), np.where(holds, middle, high)
        return np.where(at_once, TIE_BREAK, np.exp(high))

    def best(self, ridge: Array | float = 0.0) -> Array:
        """Within the ball, in the model's axes."""
        ridge = np.maximum(self.ridge_where(lambda along: (along**2).sum(axis=1) <= 1), ridge)
        return np.einsum("nij,ni->nj", self.axes, self.impulse(ridge))


class Fitter:
    def __init__(self, flown: Flown, seen: Measurements, s: Array) -> None:
        """`s` is about where the trajectory is at each sighting, which sets the noise there."""
        self.flown, self.seen, self._s = flown, seen, s
        self._whitening, self._rows = seen.whitening(), seen.rows.ravel()
        self._states = 6 * bool(flown.case.spread.any())
        self._noise = self._noise_patterns(s)
        self.nuisances = self._states + self._noise.shape[2]
        self.count = int(self._rows.sum())

    def _noise_patterns(self, s: Array) -> Array:
        """(sightings, r and t, patterns): independent ways in which the missing forces move them."""
        if not self.flown.flow.noise:
            return np.zeros((len(s), 4, 0))
        states = self.flown.flow.nominal(self.seen.times).states
        gains = np.linalg.norm(self._whitening @ self.seen.misses(states)[1].transpose(2, 0, 1), axis=(1, 2))
        scales = (
            gains * np.array([*[np.ones(len(s))] * 3, np.linalg.norm(states[3:], axis=0) + 1e-9])
        ).T.ravel()
        covariance = self.flown.flow.noise.joint_covariance(s).reshape(len(scales), -1)
        values, vectors = np.linalg.eigh(covariance * np.outer(scales, scales))
        kept = values > _UNSEEN_NOISE**2
        return (vectors[:, kept] * np.sqrt(values[kept]) / scales[:, None]).reshape(len(s), 4, -1)

    def linearised(
        self, places: Array, unknowns: Array, guess: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The misses (lanes, sightings, 3), their derivatives in the unknowns, and s (lanes, sightings)."""
        flow, lanes, count = self.flown.flow, len(places), len(self.seen.times)
        seen = self.seen.take(np.tile(np.arange(count), lanes))
        causes = np.repeat(np.c_[unknowns[:, -3:], places, unknowns[:, : self._states]].T, count, axis=1)
        burned = np.repeat(self.burn_times(places), count) <= seen.times
        causes[:3] *= burned
        shift = np.einsum("jip,np->inj", self._noise, unknowns[:, self._states : -3]).reshape(4, -1)
        found = flow.at_times(
            causes, seen.times, np.tile(self._s, lanes) if guess is None else guess.ravel(), shift
        )
        slopes = flow.slopes(causes, found.s)
        slopes = np.concatenate(
            [slopes[:, CAUSE_STATE], np.tile(self._noise.transpose(1, 2, 0), lanes), slopes[:, :3] * burned],
            axis=1,
        )
        states = found.states
        misses, by_position = seen.misses(states)
        jacobian = by_position.transpose(2, 0, 1) @ (slopes[:3] - states[3:, None] * slopes[3]).transpose(
            2, 0, 1
        )
        return (
            misses.T.reshape(lanes, count, 3),
            jacobian.reshape(lanes, count, 3, -1),
            found.s.reshape(lanes, count),
        )

    def burn_times(self, places: Array) -> Array:
        if not self.flown.case.has_window:
            return np.zeros(len(places))
        return np.clip(self.flown.flow.nominal_times(places), 0.0, self.flown.case.window)

    def system(
        self, misses: Array, jacobian: Array, unknowns: Array, whitening: Array | None = None
    ) -> Array:
        """(lanes, rows and priors, unknowns + 1): the Jacobian beside the vector, in sigmas."""
        whitening = self._whitening if whitening is None else whitening
        measured = (whitening @ np.concatenate([jacobian, misses[..., None]], axis=3)).reshape(
            len(misses), len(self._rows), -1
        )
        # Three rows of zeros give u its triangle even when the sightings are fewer.
        priors = np.zeros((len(misses), self.nuisances + 3, self.nuisances + 4))
        priors[:, :-3, :-4], priors[:, :-3, -1] = np.eye(self.nuisances), unknowns[:, :-3]
        return np.concatenate([measured[:, self._rows], priors], axis=1)

    def fit(
        self, places: Array, start: Array, ridge: Array | float = 0.0, guess: Array | None = None
    ) -> Fits:
        """Gauss-Newton from these unknowns, for χ² + ridge · |u|². An infinite ridge is a coast."""
        ridges = np.minimum(np.maximum(ridge, TIE_BREAK) + np.zeros(len(places)), 1e200)
        index, unknowns, least = np.arange(len(places)), start.copy(), np.full(len(places), np.inf)
        failures = np.zeros(len(places), int)
        best: Fits | None = None
        for _ in range(_ROUNDS):
            misses, jacobian, s = self.linearised(places[index], unknowns, guess)
            system = self.system(misses, jacobian, unknowns)
            lost = ~np.isfinite(system).all(axis=(1, 2))
            system[lost] = np.eye(*system.shape[1:])
            upper = triangle_of(system)
            vector, u = system[:, :, -1], unknowns[:, -3:]
            found = Fits(
                places[index],
                unknowns,
                np.where(lost, np.inf, (vector**2).sum(axis=1)),
                vector,
                upper[:, self.nuisances : self.nuisances + 3, -4:],
                s,
            )
            objective = found.chi_square + ridges[index] * (u**2).sum(axis=1)
            better = objective < least[index]
            best = best or found.take(np.arange(len(index)))
            best.put(index[better], found.take(better))
            least[index[better]], failures = objective[better], failures + ~better

            aim = np.where(
                ridges[index, None] < 1e200, Ellipsoids(found.triangle, u).best(ridges[index]), 0.0
            )
            step = np.c_[np.zeros((len(index), self.nuisances)), aim - u]
            pushed = np.einsum("nij,nj->ni", upper[:, : self.nuisances, -4:], np.c_[aim - u, np.ones(len(u))])
            step[:, :-3] = -np.linalg.solve(upper[:, : self.nuisances, : self.nuisances], pushed[:, :, None])[
                :, :, 0
            ]
            promised = ((vector + np.einsum("nij,nj->ni", system[:, :, :-1], step)) ** 2).sum(
                axis=1
            ) + ridges[index] * (aim**2).sum(axis=1)
            done = (objective - promised < _SHARE_OF_MISFIT * objective + _GAIN * TIE_BREAK) & ~lost
            done |= (objective - promised < _GAIN) & (np.abs(aim - u).max(axis=1) < 1e-3) & ~lost
            # Full steps cross a curved valley fastest. A lane that keeps getting worse takes shorter ones.
            unknowns = unknowns + step * (0.5 ** np.maximum(failures - 3, 0))[:, None]
            unknowns[lost] = (best.unknowns[index[lost]] + found.unknowns[lost]) / 2.5
            size = np.linalg.norm(unknowns[:, : self._states], axis=1, keepdims=True)
            unknowns[:, : self._states] /= np.maximum(size / (_STATE_REACH * SIGMA_RADIUS), 1.0)
            going = ~done & (failures < 9)
            if not going.any():
                break
            index, unknowns, failures, guess = (
                index[going],
                unknowns[going],
                failures[going],
                np.where(np.isnan(s), self._s, s)[going],
            )
        assert best
        return best
