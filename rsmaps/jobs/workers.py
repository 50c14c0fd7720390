"""Runs tasks in this process, in worker processes, or on a Dask cluster."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import contextmanager, suppress

from rsmaps.builder.case import build_case
from rsmaps.builder.progress import Progress
from rsmaps.builder.task import Task
from rsmaps.errors import BuildError, InputError, RsmapsError
from rsmaps.store.columns import to_columns
from rsmaps.store.schema import Columns

# A case's columns, or why it failed.
Outcome = Columns | str


def run_task(task: Task, progress: Callable[[], object] = lambda: None) -> Outcome:
    try:
        return to_columns(build_case(task, Progress()))
    except RsmapsError as error:
        return str(error)
    except Exception as error:
        # One case must not cost the others, whatever went wrong in it.
        return f"unexpected {type(error).__name__}: {error}"


def _follow_parent(parent: int) -> None:
    """Makes a worker leave Ctrl-C to its build, and end when that is killed."""
    import signal

    import psutil

    def watch() -> None:
        # Not os.getppid, which on Windows goes on naming a parent that has gone.
        with suppress(psutil.NoSuchProcess):
            build = psutil.Process(parent)
            while build.is_running() and build.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _processes(jobs: int) -> Iterator[tuple[Executor, Callable[[], int]]]:
    # loky, unlike multiprocessing, does not run the caller's script again in each worker.
    from loky import ProcessPoolExecutor

    threads = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    pool = ProcessPoolExecutor(jobs, initializer=_follow_parent, initargs=(os.getpid(),), env=threads)
    try:
        yield pool, lambda: jobs
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


@contextmanager
def _cluster(address: str) -> Iterator[tuple[Executor, Callable[[], int]]]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'a scheduler needs Dask: run "pip install distributed" (the cluster extra)'
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False), lambda: max(sum(client.nthreads().values()), 1)


def run_tasks(
    tasks: Iterable[Task], jobs: int, scheduler: str | None, progress: Callable[[int], object]
) -> Iterator[tuple[Task, Outcome]]:
    """Yields as each finishes. Only a few tasks exist at a time. `progress` gets the epochs just done."""
    if jobs == 1 and scheduler is None:
        for task in tasks:
            yield task, run_task(task, lambda: progress(1))
        return
    waiting = iter(tasks)
    running: dict[Future[Outcome], Task] = {}
    with _processes(jobs) if scheduler is None else _cluster(scheduler) as (pool, capacity):
        try:
            while True:
                room = 2 * capacity() - len(running)
                running |= {
                    pool.submit(run_task, task): task for _, task in zip(range(room), waiting, strict=False)
                }
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    task = running.pop(future)
                    progress(task.steps)
                    error = future.exception()
                    if isinstance(error, BrokenExecutor):
                        raise error
                    yield task, f"its worker failed: {error}" if error else future.result()
        except (BrokenExecutor, OSError, CancelledError) as error:
            raise BuildError(
                f"a worker or the scheduler was lost ({type(error).__name__}); "
                "finished cases are kept, so run the build again to resume"
            ) from None
