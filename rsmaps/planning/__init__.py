"""An observer's plan: when a ground station can see the set, and where to point."""
