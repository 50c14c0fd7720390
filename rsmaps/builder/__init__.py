"""From a scenario to maps: the Taylor flow, direct integration, domain splitting, and running many cases."""
