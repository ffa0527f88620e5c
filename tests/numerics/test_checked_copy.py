"""The copy of large members, which also checks them."""

import numpy as np
import pytest

import pda
from pda.numerics.checked_copy import checked_copy


@pytest.mark.parametrize("width", [1, 16, 23])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_it_is_a_copy_and_finds_a_value_that_is_not_finite_anywhere(width, bad):
    values = np.random.default_rng(0).uniform(-1, 1, (3, width)) * 1e308
    copy, finite = checked_copy(values)
    assert finite and np.array_equal(copy, values) and values.flags.writeable and not np.shares_memory(copy, values)
    for at in range(values.size):
        (spoilt := values.copy()).flat[at] = bad
        assert not checked_copy(spoilt)[1]


def test_large_members_are_checked_and_left_as_they_were():
    members = np.random.default_rng(0).normal(size=(4, 2**18 + 1))
    members.flags.writeable = False
    assert pda.analyze(members, [9.0], 1e-6, [0]).members[:, 0] == pytest.approx(9, abs=1e-4)
    (members := members.copy())[2, 77] = np.nan
    with pytest.raises(pda.InputError, match="not finite"):
        pda.analyze(members, [9.0], 1.0, [0])
