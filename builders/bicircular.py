"""The bicircular four-body model: the Earth-Moon CRTBP with the Sun on a circle round the barycentre.

Non-dimensional, in the rotating frame. The same function runs on floats and on Taylor series.
"""

import numpy as np

MU = 0.0121505839
SUN_MASS = 328900.56
SUN_DISTANCE = 389.172
SUN_RATE = np.sqrt((1 + SUN_MASS) / SUN_DISTANCE**3) - 1


def pull(mass, offset):
    return -mass * offset / np.dot(offset, offset) ** 1.5


def acceleration(t, r, v):
    earth, moon = np.array([-MU, 0, 0]), np.array([1 - MU, 0, 0])
    sun = SUN_DISTANCE * np.array([np.cos(SUN_RATE * t), np.sin(SUN_RATE * t), 0])
    frame = np.array([r[0] + 2 * v[1], r[1] - 2 * v[0], 0])
    # The Sun pulls the barycentre too, so only the difference acts in this frame.
    tide = pull(SUN_MASS, r - sun) - pull(SUN_MASS, -sun)
    return frame + pull(1 - MU, r - earth) + pull(MU, r - moon) + tide
