"""The solar system as it is: constants, orientations, ephemerides and sites."""
