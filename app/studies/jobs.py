"""Runs independent jobs on local processes, or on a Dask cluster.

A job's arguments and result travel with it, so workers need no shared file system.

Throughout, `code` is a function that returns digests of the code that the jobs use. It is called
both here and in a worker, so that a worker with other code gives no results.
"""

import contextlib
import multiprocessing
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

import cloudpickle

from maintgym.envs.engine.threads import cores
from maintgym.envs.errors import InputError, require_extra, whole_number

J = TypeVar("J")
T = TypeVar("T")

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_MAX_WORKERS = 1024
_MAX_ON_WINDOWS = 61
"""Python refuses a larger pool there."""
_CONNECT_SECONDS = 15
_POLL_SECONDS = 2
"""How often an idle cluster is asked whether it has any workers."""


def run_jobs(
    function: Callable[[J], T],
    jobs: Sequence[J],
    workers: int | None,
    scheduler: str | None,
    code: Callable[[], object],
) -> Iterator[tuple[int, T]]:
    """Yield each job's index and result as it finishes. `workers=None` uses every core.

    `code` gives digests of the code that the jobs use. A worker must get the same from it.
    """
    wanted = cores() if workers is None else whole_number("workers", workers, 1, _MAX_WORKERS)
    if scheduler is not None:
        return _on_cluster(function, jobs, scheduler, code)
    count = min(wanted, len(jobs), _MAX_ON_WINDOWS if sys.platform == "win32" else wanted)
    if count > 1:
        return _on_processes(function, jobs, count, code)
    return enumerate(map(function, jobs))


# Local processes.


def _on_processes(
    function: Callable[[J], T], jobs: Sequence[J], count: int, code: Callable[[], object]
) -> Iterator[tuple[int, T]]:
    """Run the jobs on `count` new processes, or in this one if theirs is not the same `code`."""
    pool = ProcessPoolExecutor(
        count, mp_context=multiprocessing.get_context("spawn"), initializer=_serve_parent
    )
    # Workers start on submission, and inherit both of these.
    with _one_thread_each(), _interrupts_held():
        workers_code = pool.submit(code)
        indices = {pool.submit(function, job): index for index, job in enumerate(jobs)}

    try:
        if workers_code.result() == code():
            for future in as_completed(indices):
                yield indices[future], future.result()
            return
    except BrokenProcessPool:
        raise InputError(
            "A worker process died. Use fewer workers if memory ran out; in a script, put the call "
            'under if __name__ == "__main__".'
        ) from None
    finally:
        for process in list(pool._processes.values()):  # else an interrupt waits for running jobs
            process.terminate()
        pool.shutdown(cancel_futures=True)

    reason = "Your code, or a value in it, is not the same when a worker imports it"
    print(f"{reason}. So the jobs are run in this process, one by one.", file=sys.stderr)
    yield from enumerate(map(function, jobs))


def _serve_parent() -> None:
    """Make this worker leave Ctrl-C to its parent, and end with it even if that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        if parent:
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


@contextlib.contextmanager
def _one_thread_each() -> Iterator[None]:
    """Give processes that start meanwhile one numerical thread each, unless the user chose."""
    unset = [name for name in _THREAD_SETTINGS if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    try:
        yield
    finally:
        for name in unset:
            del os.environ[name]


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Hold Ctrl-C back. A process that starts meanwhile inherits this, so its imports are safe."""
    if not hasattr(signal, "pthread_sigmask"):  # as on Windows
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


# A Dask cluster.


def _on_cluster(
    function: Callable[[J], T], jobs: Sequence[J], address: str, code: Callable[[], object]
) -> Iterator[tuple[int, T]]:
    """Run the jobs on the scheduler at `address`. Refuse workers that have other `code`."""
    require_extra("cluster", "--scheduler")
    import distributed

    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address."
        ) from None
    expected_code = code()

    # It is sent by value and unpacks the job itself, so that a failed import can be explained.
    def run(packed: bytes) -> tuple[str | None, object]:
        """Return what is wrong with this worker, if anything is, and the job's result."""
        try:
            code, function, job = cloudpickle.loads(packed)
        except Exception as error:
            return f"cannot load the job ({type(error).__name__}: {error})", None
        if code() != expected_code:
            return "have other code for maintgym or the model than this machine", None
        return None, function(job)

    with client:
        indices = {}
        for index, job in enumerate(jobs):
            packed = cloudpickle.dumps((code, function, job))
            indices[client.submit(run, packed, pure=False)] = index
        finished = queue.Queue[Any]()
        for future in indices:
            future.add_done_callback(finished.put)

        try:
            for _ in jobs:
                future = _next_done(client, finished, address)
                fault, result = future.result()
                if fault:
                    raise InputError(
                        f"The workers at {address} {fault}. Install the same maintgym and any "
                        "module of your own on each, and restart them."
                    )
                yield indices[future], result
                future.release()  # or losing its worker would run it again
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise InputError(
                f"The cluster at {address} lost a job ({error}). Run the command again."
            ) from None


def _next_done(client: Any, finished: queue.Queue[Any], address: str) -> Any:
    """Wait for the next future in `finished`, and say once if the scheduler has no workers.

    The wait has no limit, since a batch system may take hours to start them.
    """
    has_told = False
    while True:
        try:
            return finished.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            if not has_told and client.status == "running" and not client.nthreads():
                has_told = True
                advice = f"Start one with `dask worker {address}`, or stop with Ctrl-C."
                print(f"Waiting: the scheduler has no workers. {advice}", file=sys.stderr)
