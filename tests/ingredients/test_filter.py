"""The filter of pairs of a violation and an objective."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdeopt.ingredients.filter import Filter

pytestmark = pytest.mark.parallel
pairs = st.tuples(st.integers(1, 6), st.integers(0, 6))


@given(st.lists(pairs), pairs)
def test_the_filter_refuses_exactly_the_dominated_pairs(entries, pair):
    history = Filter()
    for entry in entries:
        history.add(*entry)
    assert history.accepts(*pair) != any(v <= pair[0] and f <= pair[1] for v, f in entries)
