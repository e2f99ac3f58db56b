import numpy as np
import pytest
from numpy.testing import assert_allclose

import filtersmith as fs


@pytest.mark.parametrize("design", [fs.Kalman(), fs.Kalman(steady=True)])
def test_an_outlier_counts_as_missing(design, backend):
    model = fs.from_matrices(A=[[1, 1], [0, 1]], C=np.eye(2), Q=0.01, R=1, dt=1)
    record = fs.simulate(model, 60)
    y = np.c_[record["y_0"], record["y_1"]] + [0 if design.steady else 1e4, 0]
    spoilt, y[20, 0], y[41, 1] = y.copy(), np.nan, np.nan
    spoilt[[20, 41], [0, 1]] += 30
    gated, plain = (fs.compile(model, design=design, backend=backend, gate=g) for g in (5, None))
    for method in ("run", "smooth"):
        result, expected = getattr(gated, method)(spoilt), getattr(plain, method)(y)
        assert result.rejected == 2
        assert_allclose(result.estimates, expected.estimates, atol=1e-8)
    assert (gated.run(spoilt, innovations=True).innovations[[20, 41], [0, 1]] > 20).all()


@pytest.mark.parametrize("design", [fs.Kalman(), fs.Kalman(steady=True, track_gaps=False)])
def test_innovations_are_white_and_of_unit_size(design, backend):
    model = fs.from_matrices(A=0.9, C=[[1], [2]], Q=3, R=[[1, 0.5], [0.5, 4]], dt=1, variance=9)
    record = fs.simulate(model, 5000)
    filter = fs.compile(model, design=design, backend=backend)
    v = filter.run(np.c_[record["y_0"], record["y_1"]], innovations=True).innovations
    assert_allclose(np.cov(np.c_[v[1:], v[:-1]].T), np.eye(4), atol=0.06)


def test_a_gate_needs_a_covariance():
    with pytest.raises(fs.BuildError, match="keeps no covariance"):
        fs.compile("heater", design=fs.Kalman(steady=True, track_gaps=False), gate=4)
