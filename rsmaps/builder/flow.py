"""Builds the flow over a span: as a state map if that meets the tolerance, and else as blocks.

It surveys the set with a few trajectories, fits the flow as far in s as any of them needs, and then adds the
noise of the forces that the model lacks.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsmaps._types import Indices
from rsmaps.builder.boxes import BoxBuilder
from rsmaps.builder.noise import build_noise
from rsmaps.builder.progress import Progress
from rsmaps.builder.sampling import Miss
from rsmaps.builder.spec import FittedFlow, FlowSpec
from rsmaps.builder.state_map import build_state_map
from rsmaps.builder.survey import Survey, radian_lengths, survey
from rsmaps.builder.task import Task
from rsmaps.dynamics.coast import Coast
from rsmaps.dynamics.integration import Integration
from rsmaps.dynamics.runge_kutta import S
from rsmaps.dynamics.variables import SIGMA_RADIUS
from rsmaps.flow.noise import Noise
from rsmaps.polynomials.splitting import Unusable
from rsmaps.store.records import Approaches

# The unmodelled forces stay linear while their sigma is under this share of a radian of flight.
_LINEAR_NOISE = 0.02
# The survey is a sample, so the flow goes this share further than it says is needed,
_BEYOND_SURVEY = 0.25
# and then so many radians further still, or a tenth of a shorter flight.
_SPARE_RADIANS = 0.05
# The flow has so many times the room that the noise needs at its ends, where the pace may be changing.
_NOISE_MARGIN = 1.25
# But the room is at most this share of the flight. Noise that needs more is far from linear.
_MOST_ROOM = 0.25


class FlowResult(NamedTuple):
    fitted: FittedFlow
    noise: Noise | None
    approaches: Approaches
    linear_until: float = math.inf  # the time from which the noise is too wide to be linear


def build_flow(task: Task, integration: Integration, coast: Coast, progress: Progress) -> FlowResult:
    # The noise is no variable of the fit. It is added afterwards.
    free = task.free._replace(noise=False)
    surveyed = survey(integration, coast, free, task.window, progress.stage("surveying", 0.15))
    last_burn = integration.to_time(surveyed.before(task.window), min(task.window, surveyed.times[-1]))[S, 0]
    last_s = _last_s(integration, surveyed)
    before, after = _room_for_noise(task, integration, surveyed, last_s)
    spec = FlowSpec(
        integration, surveyed, task.settings, free, task.window, last_burn, before, last_s + after
    )

    fitted = _fitted(spec, progress)
    if not (task.stores_noise and fitted.rows):
        return FlowResult(fitted, None, surveyed.approaches)
    noise = _noise(task, integration, surveyed, fitted.rows[-1].segment.last)
    wide = _rows_with_wide_noise(fitted, noise, spec)
    if task.free.noise:
        for index in wide:
            fitted.rows[index] = fitted.rows[index]._replace(uncertain=Miss(np.inf, np.inf))
    linear_until = fitted.segments().nominal_times[wide, 0].min(initial=math.inf)
    return FlowResult(fitted, noise, surveyed.approaches, float(linear_until))


def _fitted(spec: FlowSpec, progress: Progress) -> FittedFlow:
    if spec.recipe.tries_state_map:
        try:
            fitted = build_state_map(spec, progress)
            if fitted:
                return fitted
        except Unusable:
            # The boxes meet the same trouble, and keep what comes before it.
            pass
    return BoxBuilder(spec).build(progress)


def _noise(task: Task, integration: Integration, surveyed: Survey, last: float) -> Noise:
    sigma = task.acceleration or task.verdict_acceleration
    noise = build_noise(integration, surveyed.nominal, sigma, task.noise_time, last)
    return replace(noise, spread=task.verdict_spread)


def _last_s(integration: Integration, surveyed: Survey) -> float:
    """The furthest s of any trajectory at the end of the span, or where it crosses that time's section."""
    nominal = integration.nominals(surveyed.nominal[:, -1:])[0]
    furthest = surveyed.s[1, -1]
    if not integration.equations.is_costly:
        crossings = integration.loosened().crossings(surveyed.inputs, nominal)
        furthest = np.fmax.reduce(crossings.s, initial=furthest)
    return float(furthest + _BEYOND_SURVEY * (furthest - nominal.s) + min(_SPARE_RADIANS, 0.1 * nominal.s))


def _room_for_noise(task: Task, integration: Integration, surveyed: Survey, last_s: float) -> list[float]:
    """The radians before s = 0, and after `last_s`, to which the noise may shift a trajectory.

    The noise grows from the case's own time, which need not be that of the first burn.
    """
    if not task.stores_noise:
        return [0.0, 0.0]
    ends = np.array([0.0, last_s])
    nominal = surveyed.nominal[:, [0, -1]]
    root = _noise(task, integration, surveyed, last_s).root(ends)
    sigmas_of_position = np.linalg.norm(root[:3], axis=(0, 1))
    sigmas_of_time = np.linalg.norm(root[3], axis=0)

    # A delay moves the s at which it has a time, and an offset that at which it crosses a section.
    by_delay = sigmas_of_time / integration.pace(nominal)
    by_offset = sigmas_of_position / radian_lengths(integration, nominal, surveyed.resolutions[[0, -1]])
    room = _NOISE_MARGIN * SIGMA_RADIUS * np.maximum(by_delay, by_offset)
    flown = np.abs(ends - integration.origin[S])
    return [float(radians) for radians in np.minimum(room, _MOST_ROOM * flown)]


def _rows_with_wide_noise(fitted: FittedFlow, noise: Noise, spec: FlowSpec) -> Indices:
    """All from the first in which it is too wide to be linear. There the uncertainty is too large to map."""
    s = np.array([row.segment.last for row in fitted.rows])
    widths = np.linalg.norm(noise.root(s)[:3], axis=(0, 1))
    km_a_radian = radian_lengths(spec.integration, spec.survey.nominal, spec.survey.resolutions)
    is_too_wide = widths > _LINEAR_NOISE * np.interp(s, spec.survey.nominal[S], km_a_radian)
    return np.flatnonzero(np.maximum.accumulate(is_too_wide))
