"""The problem for one target, and the best answer to it so far.

    minimise |u|   subject to   |f(x) - y| ≤ slack,   |u| ≤ budget,   |ξ| ≤ 1,   where x = (u, b, ξ, s)

y is `point`, plus any positive multiple of `direction`.
"""

from rsmaps.dynamics.variables import IMPULSE, UNCERTAINTY, FreeVariables
from rsmaps.geometry.inverse.records import PerVariable, Record, Vector

# The share of the slack to which a miss is settled, where that slack is only a map's error.
TOLERANCE = 0.03

# Compiled code takes numbers and not slices. u ends before U_END, and ξ runs from XI_START up to s.
U_END = IMPULSE.stop
XI_START = UNCERTAINTY.start
NO_PIECE = -1


class Problem(Record):
    variables: int
    s: int  # its place in x, which is the last; an unused place if the map has no s
    has_s: bool
    has_burn_time: bool
    is_uncertain: bool
    slack: float  # in the units of the outputs
    tolerance: float  # the share of the slack to which an answer's miss is settled
    point: Vector
    direction: Vector  # a unit vector for a ray, and zero for a point
    burn_time: float  # the b that the answer must have; NaN for any
    budget: float  # it falls to the cost of each answer that is found


class Incumbent(Record):
    """The best answer so far."""

    cost: float  # |u|; infinite if there is none
    piece: int  # NO_PIECE if there is none, or if it is the caller's own
    x: PerVariable


def free_in(variables: int) -> FreeVariables:
    """Of a map in so many variables, the last of which is s."""
    return FreeVariables.in_rows(variables - 1)


def new_problem(variables: int, slack: float, tolerance: float) -> Problem:
    """Its target and budget are still to be set."""
    free = free_in(variables)
    problem = Problem.zeroed()
    problem.variables = variables
    problem.s = max(variables - 1, U_END)
    problem.has_s = variables > U_END
    problem.has_burn_time = free.burn_time
    problem.is_uncertain = free.is_uncertain
    problem.slack = slack
    problem.tolerance = tolerance
    return problem
