"""How far back a fitted case's window reaches. Its data rule out a burn only up to some time."""

import math
import warnings

from rsmaps.builder.scenario.cases import CaseSpec
from rsmaps.errors import RsmapsWarning
from rsmaps.estimation.fit.fit import FittedOrbit
from rsmaps.files.trajectory import GRACE


def lead_of(case: CaseSpec, fitted: FittedOrbit) -> float:
    """The whole seconds from the earliest burn to time 0."""
    lead = max(math.ceil(-fitted.quiet_until - GRACE), 0) if case.may_open_earlier else 0
    if fitted.unconfirmed:
        _check_unconfirmed(case, fitted, earliest=case.burn - lead)
    return float(lead)


def _check_unconfirmed(case: CaseSpec, fitted: FittedOrbit, earliest: float) -> None:
    """A last set that jumps may show a burn. The fit can do without it only if the window allows for that."""
    doubt = fitted.unconfirmed
    last_fitted = fitted.record.times[fitted.record.is_used].max()
    latest = case.burn + case.window
    if not (case.window and earliest <= last_fitted and latest >= 0):
        raise case.keys.fault(
            f"{doubt}; set time before it or after the next set, or give burn a window with no from, "
            "which allows for both"
        )
    warnings.warn(
        f"{case.keys.where}: {doubt}; the fit leaves it out, and the window allows for that burn",
        RsmapsWarning,
        stacklevel=2,
    )
