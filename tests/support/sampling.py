"""Short ways to the engine."""

import mastereq
from mastereq._engine.ensemble import run_ensemble
from mastereq._results.ensemble import Settings

EXACT_METHODS = ("hierarchical", "rejection-free", "auto")


def sample(model, until, step=None, runs=1, seed=1, jobs=None, **settings):
    """The ensemble of a model, or of its text with `;` for line ends."""
    model = mastereq.parse(model.replace(";", "\n")) if isinstance(model, str) else model
    return run_ensemble(model._record, Settings(until, step or until, runs, seed, **settings), jobs=jobs)
