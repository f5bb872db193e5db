"""A Dask cluster in this process, on the loopback address."""

from distributed import Client


def local_dask(workers):
    return Client(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
