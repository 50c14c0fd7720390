"""What takes the place of a box of burns that misses: a higher order, richer joint terms, or two halves."""

from dataclasses import replace
from typing import NamedTuple

from rsmaps.builder.box_fits import Aims, BoxFit, BurnBox
from rsmaps.builder.joint_terms import JOINT_TERMS
from rsmaps.builder.spec import FlowSpec

# The orders that are tried below the case's own.
_ORDERS = 3, 5
# A miss is put down to the burn's time if the last terms in that pass this share of it.
_BURN_TAIL_SHARE = 1 / 5
_RICHEST_JOINT = len(JOINT_TERMS) - 1
# The richest joint terms that a costly model can afford.
_RICHEST_COSTLY_JOINT = 2
# The richest of all take as long as the others together. So after so many halvings, a box gets them only to
# keep within the limit.
_MOST_HALVINGS_FOR_RICHEST = 2
# An error of this many aims is not mended by the next richer terms, so they are skipped.
_FAR_OFF = 20
# Halving the impulses mends little of an uncertain state's error. Past so many, it is too large to map.
_MOST_HALVINGS_FOR_UNCERTAINTY = 2


class TooUncertain(Exception):
    """No refinement brings a box within the limit."""


class JointAims(NamedTuple):
    """In km, for the error with both a burn and an uncertain state."""

    aim: float
    limit: float


class Refiner:
    """Each method gives the boxes that replace one, or nothing if that is good."""

    def __init__(self, spec: FlowSpec) -> None:
        self._recipe = spec.recipe
        self._is_costly = spec.integration.equations.is_costly
        lower = self._recipe.costly_orders if self._is_costly else _ORDERS
        top = spec.settings.order
        self._orders = [*(order for order in lower if order < top), top]

    def first(self, burns: tuple[float, float]) -> BurnBox:
        return BurnBox(burns, self._orders[0], joint=self._recipe.first_joint)

    def for_impulse(self, box: BurnBox, fit: BoxFit, aims: Aims) -> list[BurnBox]:
        fails = fit.miss.over(aims.required) > 1
        if fails and fit.burn_tail > _BURN_TAIL_SHARE * fit.miss.across:
            return box.halved_in_time()
        is_coarse = fails if self._is_costly else fit.miss.over(aims.desired) > 1
        if is_coarse and box.order < self._orders[-1]:
            return [replace(box, order=self._orders[self._orders.index(box.order) + 1])]
        return box.halved(fit.coefficients) if fails else []

    def for_uncertainty(self, box: BurnBox, fit: BoxFit, aims: Aims, joint_aims: JointAims) -> list[BurnBox]:
        joint = box.joint or 0
        richest = _RICHEST_COSTLY_JOINT if self._is_costly else _RICHEST_JOINT
        miss = fit.uncertain_miss
        wanted = self._wanted(box, fit, joint_aims)
        # A section is far smaller than the set, and the first joint terms are cheap enough to spend on it.
        blurs_section = joint == 0 and miss.across > aims.desired_if_uncertain + fit.miss.across
        if joint < richest and (miss.whole > wanted or blurs_section):
            skips_one = miss.whole > _FAR_OFF * wanted and joint + 2 < richest
            return [replace(box, joint=joint + 2 if skips_one else joint + 1)]
        if miss.whole <= 2 * joint_aims.limit:
            return []
        if box.halvings_for_uncertainty == _MOST_HALVINGS_FOR_UNCERTAINTY:
            raise TooUncertain
        return replace(box, halvings_for_uncertainty=box.halvings_for_uncertainty + 1).halved(
            fit.coefficients
        )

    def _wanted(self, box: BurnBox, fit: BoxFit, joint_aims: JointAims) -> float:
        """The miss in km past which the box gets richer joint terms."""
        are_richest_next = (box.joint or 0) + 1 >= _RICHEST_JOINT
        can_afford_them = box.halvings <= _MOST_HALVINGS_FOR_RICHEST and self._recipe.affords_richest_joint
        if are_richest_next and not can_afford_them:
            return joint_aims.limit
        return joint_aims.aim + fit.miss.whole
