"""Recorded functions, and the compiled code that runs and integrates them on floats and on series."""
