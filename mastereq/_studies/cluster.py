"""Runs on dask.distributed. A model travels as its record, so workers need none of the user's files."""

import dataclasses
import logging
import math
import pickle
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

from mastereq._base.errors import InputError, RunError
from mastereq._base.version import VERSION
from mastereq._engine.ensemble import join
from mastereq._results.ensemble import Ensemble, Interrupted
from mastereq._studies.workers import Progress, Task, core_count

CONNECT_SECONDS = 10
# Small enough pieces that a lost worker or Ctrl-C costs little, and that all workers end at about the same time.
_PIECES_A_THREAD = 4
_LEAST_PIECES = 16


@contextmanager
def connect(scheduler: Any, jobs: int | None) -> Iterator[Any]:
    """A client. One that the caller made stays open afterwards."""
    try:
        import distributed
    except ImportError:
        raise InputError('a scheduler needs Dask; install it with: pip install "dask[distributed]"') from None

    with ExitStack() as opened:
        if isinstance(scheduler, distributed.Client):
            if scheduler.status != "running":
                raise InputError("the Dask client that was given is closed")
            yield scheduler
            return
        if not isinstance(scheduler, str):
            raise InputError(f'scheduler is "local", an address or a Dask client, not a {type(scheduler).__name__}')
        if scheduler != "local" and ":" not in scheduler:
            raise InputError(f"a scheduler is `local` or an address such as tcp://host:8786, not `{scheduler}`")
        address = opened.enter_context(_local_cluster(jobs)) if scheduler == "local" else scheduler
        try:
            client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
        opened.callback(client.close)
        yield client


def _local_cluster(jobs: int | None) -> Any:
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=jobs or core_count(),
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )


@dataclass(frozen=True)
class Cluster:
    client: Any

    def run(self, tasks: Sequence[Task], progress: Progress | None = None) -> Iterator[tuple[int, Ensemble]]:
        from distributed import as_completed

        pending = self._submit(tasks)
        pieces = len(pending)
        parts: defaultdict[int, list[Ensemble]] = defaultdict(list)
        try:
            for future in as_completed(list(pending), loop=self.client.loop):
                index = pending[future]
                parts[index].append(dataclasses.replace(_outcome(future), model=tasks[index].model))
                del pending[future]
                future.release()
                if progress:
                    progress(1 - len(pending) / pieces)
                if sum(len(part.runs) for part in parts[index]) == tasks[index].settings.runs:
                    yield index, join(parts.pop(index))
        except KeyboardInterrupt:
            if len(tasks) == 1 and parts[0]:
                raise Interrupted(join(parts[0])) from None
            raise
        finally:
            for future in pending:
                future.release()

    def _submit(self, tasks: Sequence[Task]) -> dict[Any, int]:
        """The future of each piece of work, with the index of its task."""
        pieces = max(_LEAST_PIECES, _PIECES_A_THREAD * sum(self.client.nthreads().values()))
        futures = {}
        for index, task in enumerate(tasks):
            # As a task of its own the model is sent once, and unlike scattered data it outlives a lost worker.
            packed = self.client.submit(bytes, pickle.dumps(task), key=f"model-{uuid4().hex}", priority=-index)
            runs = range(task.settings.runs)
            size = math.ceil(len(runs) / math.ceil(pieces / len(tasks)))
            for first in runs[::size]:
                piece = runs[first : first + size]
                futures[self.client.submit(_run_piece, packed, piece, VERSION, pure=False, priority=-index)] = index
        return futures


def _run_piece(packed: bytes, runs: range, version: str) -> Ensemble:
    if version != VERSION:
        raise RunError(f"a worker has mastereq {VERSION} and this process {version}; install the same on both")
    ensemble = pickle.loads(packed).run(jobs=1, runs=runs)
    # The client has the model, whose graph may be larger than the result.
    return dataclasses.replace(ensemble, model=None)


def _outcome(future: Any) -> Ensemble:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        raise RunError("the same runs ended several workers in turn; give each worker more memory") from None
    except (CancelledError, OSError) as error:
        raise RunError(f"the Dask scheduler was lost or cancelled the work: {error}") from None
    except ImportError as error:
        raise RunError(f"a worker cannot run mastereq ({error}); install it on every worker") from None
