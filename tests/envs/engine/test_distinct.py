import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from maintgym.envs.engine.distinct import distinct_rows


@given(
    arrays(
        np.float32,
        st.tuples(st.integers(0, 60), st.integers(1, 3)),
        elements=st.sampled_from([0, 0.5, 1, 1024]),
    )
)
def test_distinct_rows_are_those_of_numpy_in_order_of_appearance(rows):
    distinct, cases = distinct_rows(rows)
    np.testing.assert_array_equal(distinct[cases], rows)
    _, firsts = np.unique(rows, axis=0, return_index=True)
    np.testing.assert_array_equal(distinct, rows[np.sort(firsts)])
