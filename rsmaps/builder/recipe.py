"""How a flow is fitted, for each set of free variables. The fitters read this, and not the kind of case.

Each free variable multiplies the flights that a fit takes. So a case with fewer can afford more.
"""

import math
from typing import NamedTuple

from rsmaps.dynamics.variables import FreeVariables


class Recipe(NamedTuple):
    """The defaults are for an uncertain state with a window."""

    # The state map, which is tried first.
    tries_state_map: bool = True
    burn_order_in_errors: int = 2  # with which the fit of a burn starts

    # The boxes of burns.
    coast_order: int = 1  # in the state's error, with which the coast starts; 0 for no such terms
    first_joint: int | None = 0  # which of JOINT_TERMS a box starts with; None for no check of them
    costly_orders: tuple[int, ...] = 1, 2, 3, 5  # that a costly model tries below the case's own
    most_boxes: float = 40
    most_boxes_to_retry: float = 8  # with more, shorter segments take too long to be worth a try
    affords_richest_joint: bool = False  # for more than keeping within the limit
    resolves_sections: bool = False  # which are far thinner than the set, and need a finer tolerance


def recipe_for(free: FreeVariables) -> Recipe:
    recipe = Recipe()
    if not free.state_error:
        recipe = recipe._replace(burn_order_in_errors=0, coast_order=0, first_joint=None)
    if not free.burn_time:
        recipe = recipe._replace(
            costly_orders=(2, 3, 5), most_boxes_to_retry=math.inf, affords_richest_joint=True
        )
    if not (free.state_error or free.burn_time):
        # A map in the impulse's three variables is smaller than one in the state.
        recipe = recipe._replace(tries_state_map=False, most_boxes=math.inf, resolves_sections=True)
    return recipe
