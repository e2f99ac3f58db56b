"""Six rooms in a row with two sensors, beside statsmodels."""

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from timing import best_times, show

import filtersmith as fs

A = 0.7 * np.eye(6) + 0.1 * (np.eye(6, k=1) + np.eye(6, k=-1))
A[0, 0] = A[5, 5] = 0.8
C, Q, R = np.eye(6)[[1, 4]], 0.01 * np.eye(6), 0.1 * np.eye(2)
y = np.random.default_rng(0).normal(size=(100_000, 2))

ours = fs.compile(fs.from_matrices(A=A, C=C, Q=Q, R=R, dt=1, variance=1), backend="c")
peer = KalmanFilter(2, 6, design=C, transition=A, selection=np.eye(6), state_cov=Q, obs_cov=R)
peer.bind(y)
peer.initialize_known(np.zeros(6), np.eye(6))
peer.filter_univariate, peer.tolerance = True, 0
peer.memory_no_forecast = peer.memory_no_predicted = peer.memory_no_gain = True
peer.memory_no_smoothing = peer.memory_no_std_forecast = True
np.testing.assert_allclose(
    ours.run(y).estimates, np.array(peer._filter().filtered_state).T, atol=1e-9
)
times = best_times({"ours": lambda: ours.run(y), "peer": peer._filter})
show(
    "time-varying, against statsmodels (univariate)", f"{times['peer'] / times['ours']:.1f}×", "10×"
)
show("one row", f"{times['ours'] / len(y) * 1e9:.0f} ns")
