"""Fit many signals at once on a local Dask cluster. Results pickle, so they travel back."""

import numpy as np
from dask.distributed import Client, LocalCluster

import hankel_tl as htl

if __name__ == "__main__":
    k, frequencies = np.arange(500), np.linspace(0.05, 0.4, 16)
    noise = 0.1 * np.random.default_rng(0).standard_normal((16, 500))
    signals = np.exp(-0.004 * k) * np.cos(2 * np.pi * frequencies[:, None] * k) + noise

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client:
        fits = client.gather(client.map(htl.fit_exponentials, list(signals), rank=2))

    for fit, true in zip(fits, frequencies):
        print(f"{fit.frequency[0]:.5f} ± {fit.frequency_error[0]:.5f}   true {true:.5f}")
        assert abs(fit.frequency[0] - true) < 5 * fit.frequency_error[0]
