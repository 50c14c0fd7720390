"""Vector products on columns, with less overhead than numpy's general routines."""

import numpy as np

from rsmaps._types import Array


def dot(a: Array, b: Array) -> Array:
    return np.einsum("in,in->n", a, b)


def lengths(vectors: Array) -> Array:
    return np.sqrt(dot(vectors, vectors))


def cross(a: Array, b: Array) -> Array:
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])
