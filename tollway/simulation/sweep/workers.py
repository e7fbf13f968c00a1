"""Run trials in local processes or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent import futures
from contextlib import contextmanager, suppress
from itertools import islice
from multiprocessing.connection import Connection
from typing import Any

from tollway.errors import InputError, TollwayError, quoted
from tollway.simulation.sweep.provenance import loaded_code
from tollway.simulation.sweep.trial import Row, Trial, run_trial

_MOST_PENDING = 1000
_TIMEOUT_SECONDS = 20
_THREAD_LIMITS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")

Submit = Callable[[Trial], "futures.Future[Row]"]


def run_all(
    trials: Mapping[str, Trial], jobs: int | None, scheduler: str | None
) -> Generator[tuple[str, Row], None, None]:
    """Each trial's key and result, in the order in which they finish."""
    if not trials:
        return
    processes = min(jobs or _usable_cores(), len(trials))
    waiting = iter(trials.items())
    pending: dict[futures.Future[Row], str] = {}
    with _local(processes) if scheduler is None else _cluster(scheduler) as submit:
        while True:
            try:
                for key, trial in islice(waiting, _MOST_PENDING - len(pending)):
                    pending[submit(trial)] = key
                if not pending:
                    return
                done, _ = futures.wait(pending, return_when=futures.FIRST_COMPLETED)
                for future in sorted(done, key=lambda each: each.exception() is not None):
                    yield pending.pop(future), future.result()
            except TollwayError:
                raise
            except Exception as error:
                raise TollwayError(
                    f"a worker was lost or could not start ({type(error).__name__}: {error}); "
                    "finished runs are kept, and the same command goes on from there"
                ) from None


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _local(processes: int) -> Iterator[Submit]:
    context = multiprocessing.get_context("spawn")  # a fork would copy other threads' held locks
    read_end, write_end = context.Pipe(duplex=False)
    pool = futures.ProcessPoolExecutor(processes, context, _start_worker, (read_end,))
    # With every core taken, the threads of linear algebra libraries only wait for each other.
    limits = {name: "1" for name in _THREAD_LIMITS if name not in os.environ}
    os.environ.update(limits)
    try:
        yield lambda trial: pool.submit(run_trial, trial)
    finally:
        write_end.close()
        pool.shutdown()
        read_end.close()
        for name in limits:
            del os.environ[name]


def _start_worker(read_end: Connection) -> None:
    """A worker ends when the sweep closes its end of the pipe, also by being killed."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            read_end.recv_bytes()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)  # what a plug-in prints must not spoil --json
    threading.Thread(target=watch, name="sweep-parent-watcher", daemon=True).start()


@contextmanager
def _cluster(address: str) -> Iterator[Submit]:
    client = _connect(address)
    with client:
        try:
            client.wait_for_workers(1, timeout=_TIMEOUT_SECONDS)
        except TimeoutError:
            raise TollwayError(f"the Dask scheduler at {address} has no workers") from None
        executor = client.get_executor(pure=False)
        yield lambda trial: executor.submit(_run_remotely, trial, loaded_code(trial))


def _connect(address: str) -> Any:
    try:
        import distributed.comm.addressing
    except ImportError:
        raise TollwayError("--scheduler needs Dask: pip install '.[cluster]'") from None
    try:  # checked first, since a client that fails on its address hangs as it closes
        if not 0 < distributed.comm.addressing.get_address_host_port(address)[1] < 2**16:
            raise ValueError("no such port")
    except ValueError:
        raise InputError(
            f"--scheduler: {quoted(address)} is no address such as tcp://127.0.0.1:8786"
        ) from None
    connect: Any = distributed.Client
    try:
        return connect(address, timeout=_TIMEOUT_SECONDS, set_as_default=False)
    except OSError:
        raise TollwayError(f"no Dask scheduler answers at {address}") from None


def _run_remotely(trial: Trial, expected: dict[str, str]) -> Row:
    try:
        found = loaded_code(trial)
    except InputError as error:
        raise TollwayError(f"a Dask worker cannot load {error}") from None
    for name, digest in expected.items():
        if found.get(name) != digest:
            raise TollwayError(
                f"a Dask worker runs another version of {name}; "
                "give the workers the code that is installed here, and restart them"
            )
    return run_trial(trial)
