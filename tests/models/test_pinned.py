import numpy as np
import pytest

from tests.models import pinned


@pytest.mark.parametrize("case", pinned.CASES)
def test_the_numbers_are_those_that_were_pinned(case):
    found = pinned.numbers(case)
    with np.load(pinned.FILE) as pins:
        names, rest = pins[f"{case}:names"].astype(str), pins[case]
    for name in names:
        expected, rest = np.split(rest, [found[name].size])
        # Some sums are in single precision, and their order depends on the processor.
        size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
        np.testing.assert_allclose(found[name].ravel(), expected, 1e-3, 1e-5 * size, err_msg=name)
    assert not len(rest)
