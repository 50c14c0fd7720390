"""A task in, maps out."""
