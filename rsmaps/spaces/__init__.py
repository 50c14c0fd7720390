"""The section, the position and the sky: what each measures, and its map at one time."""
