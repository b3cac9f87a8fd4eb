# SPDX-License-Identifier: GPL-3.0-or-later
"""One way to run tasks: in this process, on local processes, or on a Dask cluster."""

import argparse
import multiprocessing
import pickle
import signal
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryDirectory
from typing import Any, TypeVar

from ..dsp.checks import whole_number
from . import units

Task = TypeVar("Task")
Result = TypeVar("Result")


def add_executor_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--workers", type=units.count, metavar="COUNT", help="run on so many local processes")
    add("--scheduler", metavar="ADDRESS", help="run on a Dask cluster, such as tcp://HOST:8786")


@contextmanager
def _local(workers: int) -> Iterator[Executor]:
    # Forking would copy the locks of GNU Radio's and BLAS's threads.
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(workers, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        yield pool
    except BaseException:
        for child in multiprocessing.active_children():
            child.terminate()
        raise
    finally:
        pool.shutdown()


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs Dask: pip install distributed") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except OSError as error:
        raise ValueError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False)


def run_tasks(
    function: Callable[[Task], Result], tasks: Sequence[Task], args: argparse.Namespace
) -> Generator[tuple[int, Result], None, None]:
    """Yields (the task's index, its result) as each one finishes."""
    workers = whole_number("--workers", 1 if args.workers is None else args.workers, 1, 1024)
    if not tasks or (workers == 1 and not args.scheduler):
        yield from enumerate(map(function, tasks))
        return
    with (
        _cluster(args.scheduler) if args.scheduler else _local(min(workers, len(tasks))) as executor
    ):
        futures = {executor.submit(function, task): index for index, task in enumerate(tasks)}
        for future in as_completed(futures):
            yield futures.pop(future), future.result()


def _spool(
    function: Callable[[Task], Iterator[Result]], folder: str | None, task: Task
) -> Path | bytes:
    """A task's results in a file; or as its bytes, from a worker that shares no folder."""
    with NamedTemporaryFile(dir=folder, delete=not folder) as file:
        for result in function(task):
            pickle.dump(result, file)
        file.seek(0)
        return Path(file.name) if folder else file.read()


def _unspool(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        while file.peek(1):
            yield pickle.load(file)
    path.unlink()


def stream_tasks(
    function: Callable[[Task], Iterator[Result]], tasks: Sequence[Task], args: argparse.Namespace
) -> Generator[Iterator[Result], None, None]:
    """Each task's results, in the tasks' order. Those of other processes wait on disk."""
    if args.workers in (None, 1) and not args.scheduler:
        yield from map(function, tasks)
        return
    with TemporaryDirectory(prefix="mmsync-") as folder:
        spool = partial(_spool, function, None if args.scheduler else folder)
        waiting: dict[int, Path] = {}
        turn = 0
        with closing(run_tasks(spool, tasks, args)) as finished:
            for index, spooled in finished:
                waiting[index] = spooled if isinstance(spooled, Path) else Path(folder, str(index))
                if isinstance(spooled, bytes):
                    waiting[index].write_bytes(spooled)
                while turn in waiting:
                    yield _unspool(waiting.pop(turn))
                    turn += 1
