"""Polynomials as daceypy's objects. Its setup is global to the process, and a new one spoils all of them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from daceypy import ADS, DA, array

from rsmaps._types import Array
from rsmaps.errors import InputError
from rsmaps.polynomials.dense import MAX_ORDER, exponents, order_of
from rsmaps.polynomials.halving import on_halvings
from rsmaps.polynomials.patches import Patches

_LOCK = threading.RLock()


def _set_up() -> None:
    """With room for any map, so that rsmaps never has to do it again."""
    DA.init(MAX_ORDER, 3)


@contextmanager
def algebra(order: int) -> Iterator[None]:
    """For work in exactly three variables. A setup that allows for that is left as it was."""
    with _LOCK:
        if not DA.isInitialized() or DA.getMaxOrder() < order or DA.getMaxVariables() != 3:
            _set_up()
        truncation = DA.setTO(order)
        cutoff = DA.setEps(0.0)
        try:
            yield
        finally:
            DA.setTO(truncation)
            DA.setEps(cutoff)


def series_of(coefficients: Array, powers: list[list[int]]) -> DA:
    result = DA(0.0)
    for coefficient, term in zip(coefficients.tolist(), powers, strict=True):
        if coefficient:
            result.setCoefficient(term, coefficient)
    return result


def _halvings(lower: float, upper: float) -> list[int]:
    """The sides, -1 or 1, that lead from the interval -1 to 1 down to this one."""
    sides = []
    centre = (lower + upper) / 2
    for _ in range(round(-np.log2((upper - lower) / 2))):
        sides.append(1 if centre > 0 else -1)
        centre = 2 * centre - sides[-1]
    return sides


def _domain(patches: Patches, patch: int, dv_max: float) -> tuple[array, list[int]]:
    """The impulse, or its two angles, in the patch's variables; and the splits that led to the patch."""
    # Rows of coefficients, for 1 and each variable.
    chart = np.c_[patches.centre[patch], np.diag(patches.half[patch])]
    powers = exponents(1).tolist()
    if patches.on_sphere:
        domain = chart[:2]
        whole = np.array([np.pi / 2, np.pi])
    else:
        domain = dv_max * patches.rotation.T @ chart
        whole = np.ones(3)
    lower = patches.lower[patch, : len(whole)] / whole
    upper = patches.upper[patch, : len(whole)] / whole
    splits = [side * (k + 1) for k in range(len(whole)) for side in _halvings(lower[k], upper[k])]
    return array([series_of(row, powers) for row in domain]), splits


def to_ads(patches: Patches, dv_max: float, tolerance: float, scales: Array) -> list[ADS]:
    """daceypy finds a patch's place from its splits alone, so each must be a plain halving of the whole.

    To that end the patches may change by the tolerance. Then each output is multiplied by its scale.
    """
    if not patches.on_sphere:
        patches = on_halvings(patches, tolerance)
    order = order_of(patches.coefficients.shape[-1])
    variables = 2 if patches.on_sphere else 3
    with _LOCK:
        if not DA.isInitialized():
            _set_up()
        if DA.getMaxOrder() < order or DA.getMaxVariables() < variables:
            raise InputError(
                f"daceypy is set up for order {DA.getMaxOrder()} in {DA.getMaxVariables()} variables, and "
                f"this map needs DA.init({order}, {variables}) or more; call that before making any DA object"
            )
        powers = exponents(order).tolist()
        return [
            ADS(*_domain(patches, patch, dv_max), array([series_of(row, powers) for row in rows]))
            for patch, rows in enumerate(patches.coefficients * scales[:, None])
        ]
