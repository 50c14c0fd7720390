"""From sightings to a verdict, with the flow alone."""
