"""Fit many signals on a local Dask cluster. Each task takes a block of them, in one call."""

import numpy as np
from dask.distributed import Client, LocalCluster

import hankel_tl as htl

if __name__ == "__main__":
    k, frequencies = np.arange(500)[:, None], np.linspace(0.05, 0.4, 400)
    noise = 0.1 * np.random.default_rng(0).standard_normal((500, 400))
    signals = np.exp(-0.004 * k) * np.cos(2 * np.pi * frequencies * k) + noise  # one in each column

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client:
        blocks = client.scatter(np.array_split(signals, 4, axis=1))
        fits = client.gather(client.map(htl.fit_exponentials, blocks, rank=2, independent=True))

    found = np.concatenate([block.frequency[0] for block in fits])
    errors = np.concatenate([block.frequency_error[0] for block in fits])
    misses = abs(found - frequencies) / errors
    print(f"{len(found)} frequencies; {np.mean(misses < 2):.0%} lie within two standard errors.")
    assert misses.max() < 5
