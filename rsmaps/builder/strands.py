"""The trajectories behind the blocks of the flow: the coast, and each box of burns."""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.builder import terms
from rsmaps.builder.integration import Integration
from rsmaps.builder.terms import BURN_NODES, OUTPUTS, S_CHECKS, S_NODES, Lanes, Miss, Terms
from rsmaps.flow.blocks import Block
from rsmaps.flow.form import SIGMA_RADIUS
from rsmaps.patches.design import design_of, evenly, on_sphere, whole_design
from rsmaps.patches.fitting import bending_axes, worst_axis
from rsmaps.patches.polynomial import exponents, term_count
from rsmaps.patches.sparse import powers_of
from rsmaps.patches.splitting import WHOLE, Box, trimmed

# The coast's terms in the state's error go up to this order.
TOP_STATE_ORDER = 6
# Terms that join the impulse and the state's error, from none to the most; see `terms.state_design`.
JOINT_TERMS = (((), 0, 1), ((1,), 0, 1), ((2, 1), 0, 1), ((2, 1), 6, 2), ((3, 1), 6, 1), ((4, 2, 1), 7, 1))
# Shares of the desired error that go to dropped terms, and to a lower order.
_THINNING, _LOWERING = 0.2, 0.5
# The coast is one polynomial for all impulses, so it can afford to be this much closer.
_COAST_SHARE = 0.01


class Stretch(NamedTuple):
    """A segment of s, and the errors that are aimed at in it."""

    first: float
    last: float
    desired: Miss
    desired_spread: float
    speed: float  # the nominal's greatest

    def thinned(self, listed: Terms, desired: float) -> Terms:
        return terms.thinned(listed, _THINNING * desired, self.speed, self.last - self.first)


def predicted(blocks: list[Block], causes: Array, places: Array) -> Array:
    """(places, r and t, n): the sum of these blocks."""
    parts = [block.at(causes) for block in blocks]
    return sum(np.tensordot(powers_of(places, len(part) - 1), part, (0, 0)) for part in parts) + np.zeros(1)


def _with_states(u: Array, burns: Array, errors: Array) -> Array:
    return np.vstack([u, burns, SIGMA_RADIUS * errors])


@cache
def _coast_squares(order: int) -> terms.StateSquares:
    design = terms.state_design((0,) * order)
    return terms.StateSquares(design, np.zeros((3, design.nodes.shape[1])))


class CoastStrand:
    """With no burn. `order` is in the state's error, and 0 for an exact state."""

    def __init__(self, integration: Integration, order: int, s: float) -> None:
        self.order = order
        nodes = terms.state_design((0,) * order).nodes if order else np.zeros((6, 0))
        self._checked = np.pad(SIGMA_RADIUS * on_sphere(8 + nodes.shape[1] // 4, 6, seed=2), ((4, 0), (0, 0)))
        causes = np.pad(SIGMA_RADIUS * nodes, ((4, 0), (1, 0)))
        self._lanes = [Lanes(integration, causes if order else causes[:3], s)]
        self._lanes += [Lanes(integration, self._checked, s)] if order else []
        self.samples = np.zeros(0)

    def sample(self, first: float, last: float) -> Array:
        """The nominal's (places, 7, 1)."""
        self.samples = self._lanes[0].sample(first, last, S_NODES)
        return self.samples[:, :, :1]

    def sigmas(self) -> Array:
        """(places, 3): the principal one-sigma widths of the position at a fixed time."""
        change = self.samples[:, :, 1:] - self.samples[:, :, :1]
        offsets = np.nan_to_num(change[:, :3] - self.samples[:, 3:6, :1] * change[:, 6:])
        slopes = offsets @ np.linalg.pinv(SIGMA_RADIUS * terms.state_design((0,) * self.order).nodes)
        return np.asarray(np.linalg.svd(slopes, compute_uv=False), float)

    def fit(self, stretch: Stretch) -> tuple[Block, Miss]:
        """The block, and its error with an uncertain state."""
        values = self.samples[:, OUTPUTS, None]
        listed = stretch.thinned(
            terms.listed(np.zeros((1, 9), int), values[..., :1]), _COAST_SHARE * stretch.desired.across
        )
        box = np.eye(3), np.array([-1.0, -1, -1, 0]), np.array([1.0, 1, 1, 0])
        if not self.order:
            return Block(*box, *listed), Miss(0.0, 0.0)
        fitted = np.nan_to_num(_coast_squares(self.order).fit(values[..., 1:] - values[..., :1]))
        spread = terms.listed(terms.state_design((0,) * self.order).monomials, fitted)
        block = Block(*box, *terms.joined(listed, stretch.thinned(spread, stretch.desired_spread)))
        truth = self._lanes[1].sample(stretch.first, stretch.last, S_CHECKS)
        return block, terms.miss_of(predicted([block], self._checked, S_CHECKS) - truth[:, OUTPUTS], truth)

    def advance(self) -> None:
        for lanes in self._lanes:
            lanes.advance()


@dataclass(frozen=True)
class Domain:
    """A box of burns, and how richly it is fitted."""

    burns: tuple[float, float]  # the first and last place
    order: int
    box: Box = WHOLE
    rotation: Array | None = None
    joint: int = -1  # which of JOINT_TERMS; -1 for an exact state
    depth: int = 0
    spread_depth: int = 0  # how many of those halvings were for the sake of the uncertainty

    def halved_in_time(self) -> list["Domain"]:
        middle = sum(self.burns) / 2
        return [
            replace(self, burns=burns, depth=self.depth + 1)
            for burns in ((self.burns[0], middle), (middle, self.burns[1]))
        ]

    def halved(self, coefficients: Array) -> list["Domain"]:
        """The first cut turns the chart, so that it is across the direction in which the flow bends most."""
        rotation, axis = (
            (bending_axes(coefficients), 0)
            if self.rotation is None
            else (self.rotation, worst_axis(coefficients))
        )
        return [
            replace(
                self, box=trimmed(half), rotation=rotation, depth=self.depth + 1, joint=min(self.joint, 0)
            )
            for half in self.box.halves(axis)
        ]


class Fitted(NamedTuple):
    block: Block
    miss: Miss
    spread_miss: Miss
    s_tail: float
    burn_tail: float
    bending: Array  # (..., terms) in km, from which to choose a cut
    end_times: Array  # of every trajectory, at the segment's end


class BurnStrand:
    def __init__(self, integration: Integration, domain: Domain, s: float, before_burns: Array) -> None:
        """`before_burns` is the nominal's state at some s before them."""
        self.domain = domain
        self._design = design = (
            whole_design(domain.order) if domain.box is WHOLE else design_of(domain.box, domain.order)
        )
        self._rotation = rotation = np.eye(3) if domain.rotation is None else domain.rotation
        first, last = domain.burns
        self._burns = first + (last - first) * (BURN_NODES + 1) / 2 if last > first else np.zeros(1)

        def lanes(causes: Array) -> Lanes:
            """The integrator takes a burn's time, where the flow takes its place."""
            places, which = np.unique(causes[3], return_inverse=True)
            states = integration.to_s(np.repeat(before_burns[:, None], len(places), axis=1), places)
            return Lanes(
                integration, np.vstack([causes[:3], integration.measured(states)[6, which], causes[4:]]), s
            )

        def at_each_burn(u: Array, errors: Array) -> Array:
            count = len(self._burns)
            return _with_states(
                np.tile(rotation.T @ u, count), np.repeat(self._burns, u.shape[1]), np.tile(errors, count)
            )

        checks = np.tile(rotation.T @ design.checks, 1 + (last > first))
        shares = np.clip(1.2 * evenly(checks.shape[1], 1)[0] - 0.1, 0, 1)
        self._causes = [
            at_each_burn(design.nodes, np.zeros((0, design.nodes.shape[1]))),
            np.vstack([checks, first + (last - first) * shares]),
        ]
        if domain.joint >= 0:
            self._causes.append(
                np.vstack([self._causes[1], SIGMA_RADIUS * on_sphere(len(shares), 6, seed=3)])
            )
        if domain.joint > 0:
            joint = terms.state_design(*JOINT_TERMS[domain.joint])
            u = design.nodes[
                :,
                np.random.default_rng(4).permutation(
                    np.resize(np.arange(design.nodes.shape[1]), joint.nodes.shape[1])
                ),
            ]
            self._squares = terms.StateSquares(
                joint, (u - domain.box.centre[:, None]) / domain.box.half[:, None]
            )
            self._causes.append(at_each_burn(u, joint.nodes))
        self._lanes = [lanes(causes) for causes in self._causes]
        self._samples: tuple[float, Array] | None = None

    def sample(self, first: float, last: float) -> Array:
        """(places, 7, n), kept for the `fit` that follows."""
        if self._samples is None or self._samples[0] != last:
            self._samples = last, self._lanes[0].sample(first, last, S_NODES)
        return self._samples[1]

    def fit(self, stretch: Stretch, nominal: Array, coast: Block) -> Fitted:
        domain, design, scales = self.domain, self._design, np.array([1, 1, 1, stretch.speed])[:, None, None]
        samples, self._samples = self.sample(stretch.first, stretch.last), None
        samples = samples.reshape(len(S_NODES), 7, len(self._burns), -1)
        lost = np.isnan(samples).any()
        change = np.nan_to_num((samples - nominal[..., None])[:, OUTPUTS])
        order, at_nodes = domain.order, design.monomials(design.nodes)
        while order > 1:
            errors = design.fit(change[::4], order - 1) @ at_nodes[: term_count(order - 1)] - change[::4]
            if terms.miss_of(errors, samples[::4]).over(stretch.desired) > _LOWERING:
                break
            order -= 1
        fitted = design.fit(change, order)
        listed = stretch.thinned(
            terms.listed(np.pad(exponents(order), ((0, 0), (0, 6))), fitted), stretch.desired.across
        )
        box = (
            self._rotation,
            np.append(domain.box.lower, domain.burns[0]),
            np.append(domain.box.upper, domain.burns[1]),
        )
        block = Block(*box, *listed)
        if domain.joint > 0:
            truth = self._lanes[3].sample(stretch.first, stretch.last, S_NODES)[:, OUTPUTS]
            left = np.nan_to_num(truth - predicted([coast, block], self._causes[3], S_NODES))
            joint = self._squares.fit(left.reshape(len(S_NODES), 4, len(self._burns), -1))
            monomials = terms.state_design(*JOINT_TERMS[domain.joint]).monomials
            block = Block(
                *box,
                *terms.joined(
                    listed, stretch.thinned(terms.listed(monomials, joint), stretch.desired_spread)
                ),
            )
        truths = [lanes.sample(stretch.first, stretch.last, S_CHECKS) for lanes in self._lanes[1:3]]
        misses = [
            terms.miss_of(predicted([coast, block], causes, S_CHECKS) - truth[:, OUTPUTS], truth)
            for causes, truth in zip(self._causes[1:3], truths, strict=True)
        ]
        return Fitted(
            block,
            Miss(np.inf, np.inf) if lost else misses[0],
            misses[-1] if domain.joint >= 0 else Miss(0.0, 0.0),
            0.0 if lost else terms.tail(change, 0, stretch.speed),
            0.0 if lost else terms.tail(change, 2, stretch.speed),
            (design.fit(change[::4], domain.order) * scales).reshape(-1, term_count(domain.order)),
            np.concatenate([samples[-1, 6].ravel(), *(truth[-1, 6] for truth in truths)]),
        )

    def advance(self) -> None:
        for lanes in self._lanes:
            lanes.advance()
