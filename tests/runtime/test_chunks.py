import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from daskcal.runtime.chunks import length, pack, runs, split


def items(slices):
    return [index for part in slices for index in range(part.start, part.stop)]


@given(st.integers(0, 9), st.integers(1, 200), st.floats(0.1, 300))
def test_split_covers_the_range_within_the_limit(start, size, most):
    parts = split(slice(start, start + size), most)
    assert items(parts) == list(range(start, start + size))
    assert max(map(length, parts)) <= max(1, most)


@given(st.lists(st.integers(0, 10), max_size=30), st.integers(1, 25))
def test_pack_exceeds_the_target_only_for_a_single_item(costs, target):
    groups = pack(costs, target)
    assert items(groups) == list(range(len(costs)))
    assert all(sum(costs[group]) <= target or length(group) == 1 for group in groups)


def test_runs_break_where_any_label_changes():
    assert runs(np.array([1, 1, 2, 2, 1]), np.array(list("aaabb"))) == [
        slice(0, 2),
        slice(2, 3),
        slice(3, 4),
        slice(4, 5),
    ]
