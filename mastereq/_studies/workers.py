"""Where runs are carried out. Threads of this process are the default; `cluster` has the other kind."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

from mastereq._engine.ensemble import run_ensemble
from mastereq._model.model import Model
from mastereq._results.ensemble import Ensemble, Settings

Progress = Callable[[float], None]


@dataclass(frozen=True)
class Task:
    model: Model
    settings: Settings
    film: bool = False


class Workers(Protocol):
    def run(self, tasks: Sequence[Task], progress: Progress | None = None) -> Iterator[tuple[int, Ensemble]]:
        """Each task's index and ensemble, as it finishes. `progress` gets the fraction of all that is done."""
        ...


@dataclass(frozen=True)
class Threads:
    jobs: int | None = None

    def run(self, tasks: Sequence[Task], progress: Progress | None = None) -> Iterator[tuple[int, Ensemble]]:
        for index, task in enumerate(tasks):
            part = progress and _part_of(progress, index, len(tasks))
            yield index, run_ensemble(task.model, task.settings, jobs=self.jobs, film=task.film, progress=part)


def run_task(workers: Workers, task: Task, progress: Progress | None = None) -> Ensemble:
    [(_, ensemble)] = workers.run([task], progress)
    return ensemble


@contextmanager
def open_workers(scheduler: Any, jobs: int | None) -> Iterator[Workers]:
    """`scheduler` is None for threads, "local" for a cluster on this machine, an address, or a Dask client."""
    if scheduler is None or scheduler == "threads":
        yield Threads(jobs)
        return
    from mastereq._studies.cluster import Cluster, connect

    with connect(scheduler, jobs) as client:
        yield Cluster(client)


def _part_of(progress: Progress, index: int, parts: int) -> Progress:
    return lambda fraction: progress((index + fraction) / parts)
