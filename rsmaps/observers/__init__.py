"""Where an observer is: in a scenario, or chosen at query time."""
