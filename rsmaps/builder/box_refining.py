"""What takes the place of a box of burns that misses: a higher order, richer joint terms, or two halves."""

from dataclasses import replace
from typing import NamedTuple

from rsmaps.builder.box_fits import Aims, BoxFit, BurnBox
from rsmaps.builder.joint_terms import JOINT_TERMS
from rsmaps.builder.spec import FlowSpec

# The orders that are tried below the case's own. A costly model starts with fewer flights.
_ORDERS, _COSTLY_ORDERS = (3, 5), (1, 2, 3, 5)
# The richest joint terms that a costly model gets.
_TOP_COSTLY_JOINT = 2
# The richest of all take as long as the others together. So a box with a window, or after so many halvings,
# gets them only to keep within the limit.
_MOST_HALVINGS_FOR_RICHEST = 2
# An error of this many aims is not mended by the next richer terms, so they are skipped.
_FAR_OFF = 20
# Halving the impulses mends little of an uncertain state's error. Past so many, it is too large to map.
_MOST_HALVINGS_FOR_SPREAD = 2


class TooUncertain(Exception):
    """No refinement brings a box within the limit."""


class SpreadAims(NamedTuple):
    """In km, for the error with both a burn and an uncertain state."""

    aim: float
    limit: float


class Refiner:
    """Each method gives the boxes that replace one, or nothing if that is good."""

    def __init__(self, spec: FlowSpec) -> None:
        self._spec, self._is_costly, top = spec, spec.integration.equations.is_costly, spec.settings.order
        lower = _COSTLY_ORDERS[0 if spec.window else 1 :] if self._is_costly else _ORDERS
        self._orders = [*(order for order in lower if order < top), top]

    def first(self, burns: tuple[float, float]) -> BurnBox:
        return BurnBox(burns, self._orders[0], joint=0 if self._spec.is_uncertain else None)

    def for_impulse(self, box: BurnBox, fit: BoxFit, aims: Aims) -> list[BurnBox]:
        fails = fit.miss.over(aims.required) > 1
        if fails and fit.burn_tail > fit.miss.across / 5:
            return box.halved_in_time()
        is_coarse = fails if self._is_costly else fit.miss.over(aims.desired) > 1
        if is_coarse and box.order < self._orders[-1]:
            return [replace(box, order=self._orders[self._orders.index(box.order) + 1])]
        return box.halved(fit.bending) if fails else []

    def for_uncertainty(self, box: BurnBox, fit: BoxFit, aims: Aims, spread: SpreadAims) -> list[BurnBox]:
        joint, top = box.joint or 0, _TOP_COSTLY_JOINT if self._is_costly else len(JOINT_TERMS) - 1
        is_large = box.halvings <= _MOST_HALVINGS_FOR_RICHEST and not self._spec.window
        wanted = spread.aim + fit.miss.whole if is_large or joint < len(JOINT_TERMS) - 2 else spread.limit
        # A section is far smaller than the set, and the first joint terms are cheap enough to spend on it.
        blurs_section = joint == 0 and fit.spread_miss.across > aims.desired_spread + fit.miss.across
        if joint < top and (fit.spread_miss.whole > wanted or blurs_section):
            skips = fit.spread_miss.whole > _FAR_OFF * wanted and joint + 2 < top
            return [replace(box, joint=joint + 1 + skips)]
        if fit.spread_miss.whole <= 2 * spread.limit:
            return []
        if box.halvings_for_spread == _MOST_HALVINGS_FOR_SPREAD:
            raise TooUncertain
        return replace(box, halvings_for_spread=box.halvings_for_spread + 1).halved(fit.bending)
