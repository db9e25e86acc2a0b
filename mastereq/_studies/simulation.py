"""From a request to an ensemble."""

from collections.abc import Callable

from mastereq._model.model import Model
from mastereq._results.ensemble import Ensemble, Settings
from mastereq._studies.request import Request
from mastereq._studies.steady import run_until_steady
from mastereq._studies.workers import Progress, Task, Workers, run_task

# Starts a stage of the work under a label, and gives the function to tell of its progress.
Stages = Callable[[str], Progress | None]


def unwatched(label: str) -> None:
    """The `Stages` of work that nobody watches."""


def run_request(
    model: Model, request: Request, workers: Workers, film: bool = False, stages: Stages = unwatched
) -> Ensemble:
    def run(settings: Settings) -> Ensemble:
        return run_task(workers, Task(model, settings, film), stages(f"{settings.runs} runs to t = {settings.until:g}"))

    return run_until_steady(model, request, run) if request.until is None else run(request.settings(request.until))
