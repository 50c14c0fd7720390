"""Checks a catalog against seeded Monte Carlo integration."""
