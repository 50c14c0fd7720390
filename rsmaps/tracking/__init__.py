"""From what was tracked to measurements. `explain` and the fit of an orbit share it."""
