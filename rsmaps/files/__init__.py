"""Readers for the files that people have: tables, JPL periodic orbits, Horizons vectors and CCSDS OEM."""
