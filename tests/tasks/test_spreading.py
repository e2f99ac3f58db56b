import os
import warnings

import pytest

import filtersmith as fs
from filtersmith.tasks.spreading import spread


@pytest.mark.parametrize("workers", [1, 2])
def test_results_errors_and_warnings_come_back_in_order(workers):
    def invert(x):
        warnings.warn(f"saw {x}", fs.FiltersmithWarning, stacklevel=1)
        return 1 / x

    with pytest.warns(fs.FiltersmithWarning) as caught:
        half, error, quarter = spread(invert, [2, 0, 4], workers=workers)
    assert (half, type(error), quarter) == (0.5, ZeroDivisionError, 0.25)
    assert [str(each.message) for each in caught] == ["saw 2", "saw 0", "saw 4"]


def test_an_item_that_kills_its_process_fails_alone():
    results = spread(lambda x: os._exit(1) if x == 1 else -x, range(6), workers=2)
    assert "died" in str(results.pop(1))
    assert results == [0, -2, -3, -4, -5]
