"""Pictures of reachable sets. Each function draws on the matplotlib Axes that it is given."""

from rsmaps.plot.burns import burn_cost, finding
from rsmaps.plot.charts import domains, history
from rsmaps.plot.encounters import avoidance
from rsmaps.plot.fits import fit
from rsmaps.plot.plans import plan
from rsmaps.plot.sets import envelope, overlay, pointings
from rsmaps.plot.space import position, tube

__all__ = [
    "avoidance",
    "burn_cost",
    "domains",
    "envelope",
    "finding",
    "fit",
    "history",
    "overlay",
    "plan",
    "pointings",
    "position",
    "tube",
]
