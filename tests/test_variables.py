"""The free variables of a case give its sizes and its samples."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsmaps.dynamics.variables import FreeVariables

COLUMN = st.tuples(*[st.sampled_from([-1.0, 0.0, 1.0])] * 4).map(
    lambda row: [row[0], 0.0, 0.0, row[1], 0.0, 0.0, row[2], 0.0, 0.0, 0.0, 0.0, row[3], 0.0, 0.0]
)


@given(
    st.lists(COLUMN, min_size=1, max_size=30),
    st.builds(FreeVariables, st.booleans(), st.booleans(), st.booleans()),
    st.sampled_from([3, 4, 10, 14]),
)
def test_a_sample_keeps_each_distinct_trajectory_once_and_in_order(columns, free, rows):
    is_free = [True] * 3 + [free.burn_time] + [free.state_error] * 6 + [free.noise] * 4
    held = [tuple(np.where(is_free, column, 0.0)[:rows]) for column in columns]
    inputs, which = free.distinct(np.array(columns).T[:rows])
    assert list(map(tuple, inputs.T)) == list(dict.fromkeys(held))
    assert list(map(tuple, inputs.T[which])) == held


@pytest.mark.parametrize(
    ("window", "sigma", "acceleration", "sizes"),
    [
        (0.0, 0.0, 0.0, (3, 3, 0, 0)),
        (60.0, 0.0, 0.0, (4, 4, 0, 0)),
        (0.0, 0.1, 0.0, (10, 3, 6, 6)),
        (0.0, 0.0, 1e-9, (14, 3, 0, 10)),
        (60.0, 0.1, 1e-9, (14, 4, 6, 10)),
    ],
)
def test_the_rows_of_each_kind_of_case(window, sigma, acceleration, sizes):
    free = FreeVariables.of(window, sigma * np.eye(6), acceleration)
    assert (free.rows, free.burn_rows, free.state_error_rows, free.uncertain_rows) == sizes
    assert FreeVariables.in_rows(free.rows).rows == free.rows
    assert (free.sigmas > 0) == (sigma + acceleration > 0)
