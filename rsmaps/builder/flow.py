"""Builds the flow over a span, a segment of s at a time.

A box of burns that misses its tolerance first gets a higher order, and is then halved. It stays so for the
rest of the flight, so early segments have few blocks. Every block is measured against other trajectories.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from rsmaps._records import RELATIVE_TOLERANCE
from rsmaps._types import Array
from rsmaps.builder import terms
from rsmaps.builder.extents import narrowest, time_bounds
from rsmaps.builder.integration import Integration
from rsmaps.builder.noise import build_noise
from rsmaps.builder.strands import (
    JOINT_TERMS,
    TOP_STATE_ORDER,
    BurnStrand,
    CoastStrand,
    Domain,
    Fitted,
    Stretch,
)
from rsmaps.builder.survey import Survey, patch_budget
from rsmaps.builder.task import Settings
from rsmaps.builder.terms import OUTPUTS, Miss
from rsmaps.flow.blocks import Block
from rsmaps.flow.flow import Segments
from rsmaps.flow.form import SIGMA_RADIUS
from rsmaps.flow.noise import Noise
from rsmaps.patches.splitting import Unusable, not_converged
from rsmaps.taylor.integrator import S

# Segments in radians: the first, the longest and the shortest that is halved. Each may be this many times
# as long as all before it, since its tolerance is that of the set at its start.
_FIRST, _LONGEST, _SHORTEST, _GROWTH = 0.02, np.pi, 0.01, 4.0
# Radians of burn times with which a box starts.
_BURN_PIECE = np.pi
# The orders that are tried below the case's own. A costly model starts with fewer trajectories.
_ORDERS, _COSTLY_ORDERS = (3, 5), (1, 2, 3, 5)
_MAX_DEPTH = 24
# Halving the impulses mends little of an uncertain state's error. Past so many, it is too large to map.
_MAX_SPREAD_DEPTH = 2
# Boxes that a costly model can afford, and a window or an uncertain state, which take ten times the lanes.
_COSTLY_SPLITS, _MANY_VARIABLE_SPLITS = 8, 40
# A box is halved past this share of the tolerance, and gets a higher order past the second.
_REQUIRED, _DESIRED = 0.6, 0.125
# The section is far smaller than the set. Its tolerance is met by halving, down to this share of the set's.
_FINEST_SECTION = 1 / 30
# The last terms in s may take this share of the desired error.
_TAIL = 0.3
# With an uncertain state the error aims at this share of the thinnest sigma, and may reach these shares of
# the thinnest or of the widest. The error widens the regions, so a large one only makes them cautious.
_SPREAD_AIM, _SPREAD_LIMITS = 0.03, (0.25, 0.02)
# With a burn as well, the aim and the limit are at least so many tolerances, which the budget sets.
_JOINT_AIM, _JOINT_LIMIT = 30, 1000
# An error of this many aims is not mended by the next richer terms, so they are skipped.
_FAR_OFF = 20
_RICH_DEPTH = 2
# The unmodelled forces stay linear while their sigma is under this share of a radian of flight.
_LINEAR_NOISE = 0.02


class _TooLong(Exception):
    """The segment must be halved."""


@dataclass
class FlowResult:
    segments: Segments | None
    blocks: list[list[Block]]
    noise: Noise | None
    end: float  # seconds to which it is good
    failure: Unusable | None


class FlowBuilder:
    def __init__(
        self,
        integration: Integration,
        survey: Survey,
        settings: Settings,
        window: float,
        acceleration: float,
        noise_time: float,
    ) -> None:
        self._integration, self._survey, self._settings = integration, survey, settings
        self._acceleration, self._noise_time = acceleration, noise_time
        self._costly, self._window = integration.equations.is_costly, window
        lower = _COSTLY_ORDERS[not window :] if self._costly else _ORDERS
        self._orders = [order for order in lower if order < settings.order] + [settings.order]
        self._uncertain = bool(integration.spread.any())
        self._goal = self._furthest_s()
        # An uncertain state is early or late, so its burn may come at another s than the nominal's.
        self._earliness = 2 * (survey.nominal[S] - survey.s[0]) * self._uncertain
        self._s = -float(self._earliness[0])
        self._coast = CoastStrand(integration, int(self._uncertain), self._s)
        last = (
            float(integration.to_time(integration.start[:, None], min(window, survey.times[-1]))[S, 0])
            if window
            else 0.0
        )
        edges = np.linspace(0, last, 2 + int(last / _BURN_PIECE)).tolist()
        self._waiting = [
            Domain(burns, self._orders[0], joint=self._uncertain - 1) for burns in pairwise(edges)
        ]
        self._strands: list[BurnStrand] = []
        splits = _COSTLY_SPLITS if self._costly else patch_budget(self._goal)
        splits = min(splits, _MANY_VARIABLE_SPLITS) if window or self._uncertain else splits
        self._budget = (
            settings.max_patches * len(self._waiting)
            if settings.max_patches
            else splits + 2 * (len(edges) - 2)
        )
        self._too_uncertain = False
        self._rows: list[tuple[object, ...]] = []
        self._blocks: list[list[Block]] = []

    def _noise_to(self, s: float) -> Noise:
        return build_noise(self._integration, self._acceleration, self._noise_time, s)

    def _furthest_s(self) -> float:
        """Of any trajectory at the end of the span, or where it crosses that time's section."""
        survey, integration = self._survey, self._integration
        nominal = integration.nominals(survey.nominal[:, -1:])[0]
        furthest = survey.s[1, -1]
        if not self._costly:
            furthest = np.fmax.reduce(integration.crossings(survey.causes, nominal).s, initial=furthest)
        goal = furthest + 0.25 * (furthest - nominal.s) + min(0.05, 0.1 * nominal.s)
        if self._acceleration:
            late = np.linalg.norm(self._noise_to(goal).root(np.array([goal]))[3])
            goal += min(1.25 * SIGMA_RADIUS * late / nominal.pace, 0.25 * goal)
        return float(goal)

    def build(self, progress: Callable[[float], object]) -> FlowResult:
        """`progress` gets the seconds that are done."""
        start, wanted, end, failure, retries = self._s, self._survey.times[-1], 0.0, None, 0
        length, longest = min(_FIRST, self._goal / 32) - start, _LONGEST
        while self._s < self._goal or end < wanted:
            room = max(self._goal - self._s, 0.05 * min(self._goal, 1.0))
            last = self._s + room / np.ceil(room / length)
            try:
                end, easy = self._segment(last)
            except _TooLong:
                length = (last - self._s) / 2
                continue
            except Unusable as error:
                # A shorter segment may still get somewhat nearer to the trouble.
                failure, retries, longest = error, retries + 1, (last - self._s) / 3
                length = longest
                if (
                    retries > (0 if self._window and len(self._strands) > _COSTLY_SPLITS else 2)
                    or end >= wanted
                ):
                    break
                continue
            length, self._s = (
                min(length * (_GROWTH if easy else 1.0), _GROWTH * (last - start), longest),
                last,
            )
            progress(min(end, wanted))
        if not self._rows:
            return FlowResult(None, [], None, 0.0, failure)
        segments = Segments(*(np.array(column) for column in zip(*self._rows, strict=True)))
        noise = self._noise_to(self._s) if self._acceleration else None
        if noise:
            widths = np.linalg.norm(noise.root(segments.s[:, 1])[:3], axis=(0, 1))
            lengths = np.interp(segments.s[:, 1], self._survey.nominal[S], self._radian_lengths())
            is_too_wide = np.maximum.accumulate(widths > _LINEAR_NOISE * lengths)
            segments.spread_error[is_too_wide] = segments.spread_across_error[is_too_wide] = np.inf
        return FlowResult(segments, self._blocks, noise, min(end, wanted), failure if end < wanted else None)

    def _radian_lengths(self) -> Array:
        """The km over which the forces change much: about the distance flown in a radian."""
        nominal, integration = self._survey.nominal, self._integration
        speed, pace = np.linalg.norm(integration.measured(nominal)[3:6], axis=0), integration.pace(nominal)
        return np.maximum(speed * pace, 1e7 * self._survey.resolutions)

    def _strand(self, domain: Domain) -> BurnStrand:
        nominal = self._survey.nominal
        before = nominal[:, max(int(np.searchsorted(nominal[S], domain.burns[0])) - 1, 0)]
        return BurnStrand(
            self._integration, replace(domain, joint=-1) if self._too_uncertain else domain, self._s, before
        )

    def _segment(self, last: float) -> tuple[float, bool]:
        """Adds one.

        Gives the time to which the flow is now good, and whether a longer one would have done.
        """
        survey, first = self._survey, self._s
        nominal = self._coast.sample(first, last)
        if np.isnan(nominal).any():
            raise _lost()
        while self._waiting and self._waiting[0].burns[0] <= last + np.interp(
            last, survey.nominal[S], self._earliness
        ):
            self._strands.append(self._strand(self._waiting.pop(0)))
        resolution = survey.least_over(survey.resolutions, first, last)
        tolerance = self._settings.tolerance or max(
            RELATIVE_TOLERANCE * survey.least_over(survey.sizes, first, last), resolution
        )
        if tolerance < resolution / 30:
            raise Unusable(
                "not-converged",
                f"the tolerance is below the integration's rounding, {resolution / 30:.1g} km",
            )
        required, desired = self._aims(last, nominal, tolerance, resolution)
        speed = float(np.linalg.norm(nominal[:, 3:6], axis=1).max()) + self._integration.dv_max
        stretch = Stretch(first, last, desired, tolerance, speed)
        tails = [self._check_tail(stretch, terms.tail(nominal[:, OUTPUTS], 0, speed))]
        stretch, coast, coast_miss, spread_limit = self._fit_coast(stretch)
        done = self._fit_burns(
            stretch,
            nominal,
            coast,
            required,
            max(2 * coast_miss.whole, stretch.desired_spread, _JOINT_AIM * tolerance),
            max(spread_limit, _JOINT_LIMIT * tolerance),
        )
        self._strands, fits = [strand for strand, _ in done], [fit for _, fit in done]
        self._coast.advance()
        for strand in self._strands:
            strand.advance()

        if self._too_uncertain and self._coast.order:
            self._coast = CoastStrand(self._integration, 0, last)
        blocks = [coast, *(fit.block for fit in fits)]
        error, across = np.max([(resolution / 50,) * 2, *(fit.miss for fit in fits)], axis=0)
        spread = np.max([coast_miss, *(fit.spread_miss for fit in fits)], axis=0)
        if self._too_uncertain:
            spread[:] = np.inf
        times = time_bounds(blocks) + np.array([-1, 1]) * (error / speed + 1e-6)
        self._rows.append(
            ((first, last), nominal[[0, -1], 6, 0], times, error, across, *spread, tolerance, resolution)
        )
        # Without what was worked out for the checks, which takes ten times the memory.
        self._blocks.append([replace(block) for block in blocks])
        ends = np.concatenate([nominal[-1, 6], *(fit.end_times for fit in fits)])
        earliest = np.nanmin(ends) - 0.1 * (nominal[-1, 6, 0] - np.nanmin(ends))
        return float(earliest), max(tails + [fit.s_tail for fit in fits]) < 0.01 * _TAIL * desired.across

    def _aims(self, last: float, nominal: Array, tolerance: float, resolution: float) -> tuple[Miss, Miss]:
        """The errors past which a box is halved, and past which it gets a higher order."""
        if self._window or self._uncertain:
            return Miss(_REQUIRED * tolerance, _REQUIRED * tolerance), Miss(tolerance / 3, tolerance / 3)
        section = self._settings.tolerance
        if section is None:
            samples = np.concatenate(
                [nominal, *(strand.sample(self._s, last)[..., ::5] for strand in self._strands)], axis=2
            )
            section = min(max(RELATIVE_TOLERANCE * narrowest(samples), resolution), tolerance)
        required = Miss(_REQUIRED * tolerance, max(section / 3, _FINEST_SECTION * tolerance))
        return required, Miss(max(section / 3, _DESIRED * tolerance), section / 3)

    def _check_tail(self, stretch: Stretch, tail: float) -> float:
        if tail > _TAIL * stretch.desired.across and stretch.last - stretch.first > _SHORTEST:
            raise _TooLong
        return tail

    def _fit_coast(self, stretch: Stretch) -> tuple[Stretch, Block, Miss, float]:
        """Also its error with an uncertain state, and the limit of such errors."""
        floor = stretch.desired_spread
        while self._coast.order:
            sigmas = self._coast.sigmas()
            thinnest, widest = sigmas[:, -1].min(), sigmas[:, 0].min()
            stretch = stretch._replace(desired_spread=max(floor, _SPREAD_AIM * thinnest))
            limit = max(4 * floor, np.dot(_SPREAD_LIMITS, [thinnest, widest]))
            block, miss = self._coast.fit(stretch)
            top = self._coast.order >= (3 if self._costly else TOP_STATE_ORDER)
            if miss.whole <= (limit if top else stretch.desired_spread):
                return stretch, block, miss, limit
            self._too_uncertain = top
            self._coast = CoastStrand(self._integration, 0 if top else self._coast.order + 1, self._s)
            self._coast.sample(stretch.first, stretch.last)
            if top:
                self._strands = [self._strand(strand.domain) for strand in self._strands]
        return stretch, *self._coast.fit(stretch), np.inf

    def _fit_burns(
        self,
        stretch: Stretch,
        nominal: Array,
        coast: Block,
        required: Miss,
        spread_aim: float,
        spread_limit: float,
    ) -> list[tuple[BurnStrand, Fitted]]:
        def fitted(strand: BurnStrand) -> tuple[BurnStrand, Fitted]:
            fit = strand.fit(stretch, nominal, coast)
            # A box that is too large can have rough trajectories at its corners, which halving will drop.
            if fit.s_tail > fit.miss.across / 30:
                self._check_tail(stretch, fit.s_tail)
            return strand, fit

        done: list[tuple[BurnStrand, Fitted]] = []
        for first, strand in enumerate(self._strands):
            pending = [fitted(strand)]
            while pending:
                strand, fit = pending.pop()
                if not (
                    domains := self._refined(strand.domain, fit, stretch, required, spread_aim, spread_limit)
                ):
                    done.append((strand, fit._replace(block=replace(fit.block), bending=np.zeros(0))))
                    continue
                count = len(done) + len(pending) + len(domains) + len(self._strands) - first - 1
                if count > self._budget or domains[0].depth > _MAX_DEPTH:
                    deep = count <= self._budget
                    raise (
                        _lost()
                        if np.isinf(fit.miss.whole)
                        else not_converged(_MAX_DEPTH if deep else self._budget, deep)
                    )
                # The worse half goes first, so that a singularity is met soon.
                pending += sorted(
                    (fitted(self._strand(domain)) for domain in domains), key=lambda pair: pair[1].miss.whole
                )
        return done

    def _refined(
        self,
        domain: Domain,
        fit: Fitted,
        stretch: Stretch,
        required: Miss,
        spread_aim: float,
        spread_limit: float,
    ) -> list[Domain]:
        """What should take a box's place; nothing if it is good."""
        if fit.miss.over(required) > 1 and fit.burn_tail > fit.miss.across / 5:
            return domain.halved_in_time()
        if (
            domain.order < self._orders[-1]
            and fit.miss.over(required if self._costly else stretch.desired) > 1
        ):
            return [replace(domain, order=self._orders[self._orders.index(domain.order) + 1])]
        if fit.miss.over(required) > 1:
            return domain.halved(fit.bending)
        top = 2 if self._costly else len(JOINT_TERMS) - 1
        # The richest terms take as long as all others together, so small boxes wait for the limit.
        affordable = domain.joint < len(JOINT_TERMS) - 2 or (domain.depth <= _RICH_DEPTH and not self._window)
        wanted = spread_aim + fit.miss.whole if affordable else spread_limit
        # A section is far smaller than the set, and the first joint terms are cheap enough to spend on it.
        is_coarse = fit.spread_miss.whole > wanted or (
            domain.joint == 0 and fit.spread_miss.across > stretch.desired_spread + fit.miss.across
        )
        if 0 <= domain.joint < top and not self._too_uncertain and is_coarse:
            leap = 1 + (fit.spread_miss.whole > _FAR_OFF * wanted and domain.joint + 2 < top)
            return [replace(domain, joint=domain.joint + leap)]
        if self._too_uncertain or fit.spread_miss.whole <= 2 * spread_limit:
            return []
        if domain.spread_depth < _MAX_SPREAD_DEPTH:
            return replace(domain, spread_depth=domain.spread_depth + 1).halved(fit.bending)
        self._too_uncertain = True
        return []


def _lost() -> Unusable:
    return Unusable(
        "integration-failed",
        "some allowed trajectories meet a singularity of the model, such as a body's centre; try a "
        "smaller dv_max",
    )
