"""How a flow is fitted, for each set of free variables. The fitters read this, and not the kind of case.

Each free variable multiplies the flights that a fit takes. So a case with fewer can afford more.
"""

import math
from typing import NamedTuple

from rsmaps.dynamics.variables import FreeVariables


class Recipe(NamedTuple):
    """The defaults are for an uncertain state with a window. A joint term has both u and ξ in it."""

    # Whether a state map is tried before the boxes of burns.
    tries_state_map: bool = True
    # The order in ξ with which a state map's fit of a burn starts.
    burn_order_in_errors: int = 2

    # The order in ξ with which the boxes' coast starts.
    coast_order: int = 1
    # Which of JOINT_TERMS a box starts with. With None it has no such terms.
    first_joint: int | None = 0
    # The orders in u that a costly model tries, below the case's own.
    costly_orders: tuple[int, ...] = 1, 2, 3, 5
    most_boxes: float = 40
    # With more boxes than these, a segment that misses is not tried again at a shorter length.
    most_boxes_to_retry: float = 8
    # Whether the richest joint terms may be spent on the tolerance, and not only on staying usable.
    affords_richest_joint: bool = False
    # Whether the tolerance is made fine enough for sections, which are far thinner than the set.
    resolves_sections: bool = False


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
