"""Independent jobs on all cores, with a progress bar."""

import gc
import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from tieline_core.errors import DeliveryError, InputError

Result = TypeVar("Result")
Advance = Callable[[float], None]
"""Reports that so much more of the work is done."""


@contextmanager
def progress_bar(title: str, total: float) -> Iterator[Advance]:
    """On standard error. A file or pipe gets a line for each tenth instead."""
    console = Console(stderr=True)
    columns = TextColumn(title), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    # With no refreshing thread, it is safe to fork.
    with Progress(
        *columns, console=console, auto_refresh=False, disable=not console.is_terminal
    ) as bar:
        task, told = bar.add_task(title, total=total), 0

        def advance(amount: float) -> None:
            nonlocal told
            bar.update(task, advance=amount, refresh=True)
            tenths = int(bar.tasks[0].percentage / 10 + 1e-6)
            if tenths > told and not console.is_terminal:
                told = tenths
                console.print(f"{title}: {10 * tenths} %", highlight=False)

        yield advance


def run_jobs(
    jobs: Sequence[Callable[[Advance], Result]], processes: int, advance: Advance
) -> list[Result]:
    """Results in order. Jobs also start in order, so the longest should come first."""
    if processes == 1:
        return [job(advance) for job in jobs]
    waiting = list(enumerate(jobs))
    running: dict[Any, tuple[int, BaseProcess]] = {}
    results: dict[int, Result] = {}
    try:
        while waiting or running:
            while waiting and len(running) < processes:
                index, job = waiting.pop(0)
                ours, theirs = multiprocessing.Pipe(duplex=False)
                child: BaseProcess = multiprocessing.get_context("fork").Process(
                    target=_work, args=(job, theirs, [ours, *running]), daemon=True
                )
                child.start()
                theirs.close()
                running[ours] = index, child
            ready: list[Any] = wait(list(running))
            for pipe in ready:
                match pipe.recv():
                    case "advance", amount:
                        advance(amount)
                    case "error", error:
                        raise error
                    case "result", result:
                        index, child = running.pop(pipe)
                        results[index] = result
                        child.join()
    except EOFError:
        raise DeliveryError("a worker process died") from None
    finally:
        for _, child in running.values():
            child.kill()
            child.join()
    return [results[index] for index in range(len(jobs))]


def _work(job: Callable[[Advance], object], pipe: Connection, inherited: list[Connection]) -> None:
    """If the parent dies, the next report finds the pipe broken and ends the job."""
    for parents_end in inherited:
        parents_end.close()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    gc.freeze()  # The collector need not walk, and so copy, all that the parent had loaded.
    with suppress(BrokenPipeError):
        try:
            pipe.send(("result", job(lambda amount: pipe.send(("advance", amount)))))
        except (DeliveryError, InputError) as error:
            pipe.send(("error", error))
