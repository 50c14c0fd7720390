"""From a burn that a search found to the plan that its caller gets."""

import numpy as np

from rsmaps._types import Array
from rsmaps.flow.times import date_of
from rsmaps.planning.burn_plan import Approach, BurnPlan
from rsmaps.planning.look_ahead import LookAhead
from rsmaps.query.arguments import frame_axes, from_model


def plan_of(look_ahead: LookAhead, frame: str, u: Array, burn: float, approach: Approach) -> BurnPlan:
    craft = look_ahead.craft
    case = craft.case
    (time, miss, speed) = approach
    # Rounding to a microsecond keeps a time at an end of the window or the span from straying past it.
    time = round(time, 6)
    burn = round(burn, 6) + 0.0 if u.any() else 0.0
    axes = frame_axes(frame, case, craft, np.array([burn]))
    impulse = from_model(case.dv_max * u[None], axes)[0]
    burn_date = date_of(case, burn) if u.any() else None
    # An avoidance may delay its approach past the span, by a moment.
    end = min(time, case.usable_span)
    altitude = look_ahead.least_altitude(craft.inputs(u[:, None], np.array([burn]), end), end, burn)
    date = date_of(case, time)
    return BurnPlan(impulse, burn, burn_date, time, date, miss, 1e3 * speed, least_altitude=altitude)
