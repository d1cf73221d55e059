"""Runs independent jobs on local processes, or on a Dask cluster.

A job's arguments and result travel with it, so workers need no shared file system.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

from maintgym.envs.engine.threads import cores
from maintgym.envs.errors import InputError, require_extra, whole_number

J = TypeVar("J")
T = TypeVar("T")

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def run_jobs(
    function: Callable[[J], T], jobs: Sequence[J], workers: int | None, scheduler: str | None
) -> Iterator[tuple[int, T]]:
    """Yield each job's index and result as it finishes. `workers=None` uses every core."""
    count = min(
        cores() if workers is None else whole_number("workers", workers, 1, 1024), len(jobs)
    )
    if scheduler is not None:
        return _on_cluster(function, jobs, scheduler)
    if count > 1:
        return _on_processes(function, jobs, count)
    return enumerate(map(function, jobs))


def _serve_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_processes(
    function: Callable[[J], T], jobs: Sequence[J], count: int
) -> Iterator[tuple[int, T]]:
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _serve_parent)
    unset = [name for name in _THREAD_SETTINGS if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))  # workers start on submission, and inherit this
    try:
        futures = {pool.submit(function, job): index for index, job in enumerate(jobs)}
    finally:
        for name in unset:
            del os.environ[name]
    try:
        for future in as_completed(futures):
            yield futures[future], future.result()
    except BrokenProcessPool:
        raise InputError(
            "A worker process died. Use fewer workers if memory ran out; in a script, put the call "
            'under if __name__ == "__main__".'
        ) from None
    finally:
        for process in list(pool._processes.values()):  # else an interrupt waits for running jobs
            process.terminate()
        pool.shutdown(cancel_futures=True)


def _on_cluster(
    function: Callable[[J], T], jobs: Sequence[J], address: str
) -> Iterator[tuple[int, T]]:
    require_extra("cluster", "--scheduler")
    import distributed

    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address."
        ) from None
    with client:
        futures = {
            client.submit(function, job, pure=False): index for index, job in enumerate(jobs)
        }
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield futures[future], future.result()
                future.release()  # or losing its worker would run it again
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise InputError(
                f"The cluster at {address} lost a job ({error}). Run the command again."
            ) from None
