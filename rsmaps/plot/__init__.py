"""Pictures of reachable sets. Each function draws on the matplotlib Axes that it is given."""

from rsmaps.plot.charts import domains, history
from rsmaps.plot.sets import envelope, overlay
from rsmaps.plot.space import tube

__all__ = ["domains", "envelope", "history", "overlay", "tube"]
