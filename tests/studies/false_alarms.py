"""Measures how often the verdict is `departs`. docs/comparison.md has the table.

Run it from the top folder: PYTHONPATH=tests python -m studies.false_alarms
"""

import dataclasses

from studies.examples import ONE_CASE, model

import mastereq
from mastereq._results.statistics import moments
from mastereq._studies.verdict import judge

# The mean of each of these follows its ODE exactly, however skewed the runs are.
LINEAR = {
    "one molecule": "compartments A, B; initial A = 1; A <-> B @ 0.1, 1; run until = 100",
    "branching": "compartments X; initial X = 1; X -> 2 X @ 1; X -> 0 @ 1; run until = 20",
    "growth": "compartments X; initial X = 1; X -> 2 X @ 1.5; X -> 0 @ 1; run until = 8",
    "bursts": "compartments M, P; 0 -> M @ 0.1; M -> 0 @ 1; M -> M + P @ 50; P -> 0 @ 0.2; run until = 100",
    "fixation": "compartments A, B; initial A = 10, B = 30; A <-> B @ B / N, A / N; run until = 200",
}


def departures(ensemble, ode, runs, tolerance=0.01):
    """The verdicts of an ensemble cut into parts of so many runs."""
    for first in range(0, len(ensemble.runs), runs):
        series = {name: values[first : first + runs] for name, values in ensemble.series.items()}
        part = dataclasses.replace(ensemble, runs=ensemble.runs[first : first + runs], series=series)
        yield judge(part, moments(part), ode, tolerance).departs


def count_departures(text, runs, ensembles):
    study = mastereq.compare(model(text), runs=ensembles * runs, seed=1)._comparison
    return sum(departures(study.ensemble, study.ode, runs))


if __name__ == "__main__":
    for name, text in (LINEAR | {"one case (a true gap)": ONE_CASE}).items():
        print(name, {runs: f"{count_departures(text, runs, 1000) / 10} %" for runs in (3, 5, 20, 50)})
