"""From a scenario to tasks, to workers, to a file."""
