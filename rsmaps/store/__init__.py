"""The netCDF catalog format. Nothing outside this package knows it; docs/format.md describes it."""
