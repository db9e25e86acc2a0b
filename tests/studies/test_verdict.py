import math

import numpy as np
import pytest
from studies.examples import DECAY, ONE_CASE, model
from studies.false_alarms import LINEAR, count_departures, departures

import mastereq


@pytest.mark.parametrize("runs", [5, 20])
@pytest.mark.parametrize("name", LINEAR)
def test_false_alarms_are_rare(name, runs):
    # At the promised 1 %, more than 7 of 200 has a chance of one in a thousand.
    assert count_departures(LINEAR[name], runs, 200) <= 7


def test_a_gap_of_the_detectable_size_is_detected_and_a_tolerated_one_is_not():
    comparison = mastereq.compare(model(DECAY), runs=50, seed=1)
    ensemble = mastereq.simulate(model(DECAY), runs=2000, seed=2)._ensemble

    def share_departing(gap):
        shift = 200 * gap * (ensemble.times == 1)
        ode = {"A": comparison.ode["A"].values + shift, "B": comparison.ode["B"].values - shift}
        return np.mean(list(departures(ensemble, ode, 50)))

    assert share_departing(1.5 * comparison.detectable_gap) == 1
    assert share_departing(0.009) == 0


def test_max_gap_is_the_largest_distance_over_the_largest_population():
    growing = model("compartments X, Y; initial X = 10; X -> 2 X @ 1; X -> Y @ 0.2; observe big = 1000 * X")
    comparison = mastereq.compare(growing, until=3, seed=1)
    means = comparison.result.data[["X", "Y"]].mean("run")
    population = max((means.X + means.Y).max(), (comparison.ode.X + comparison.ode.Y).max())
    gap = max(abs(means[name] - comparison.ode[name]).max() for name in "XY")
    assert comparison.max_gap == pytest.approx(float(gap / population))


def test_the_tolerance_decides_what_matters():
    verdicts = [mastereq.compare(model(ONE_CASE), runs=200, seed=1, tolerance=t).verdict for t in (0.01, 0.5)]
    assert verdicts == ["departs", "agrees"]


def test_runs_without_spread_can_depart():
    comparison = mastereq.compare(model("compartments A, B; initial A = 5; 2 A -> B @ 1"), until=100, seed=1)
    assert comparison.verdict == "departs"


def test_one_run_cannot_depart_and_says_so():
    comparison = mastereq.compare(model(ONE_CASE), runs=1, seed=1)
    assert (comparison.verdict, comparison.detectable_gap) == ("agrees", math.inf)
    assert "as far as one run can tell" in str(comparison)


def test_an_ode_that_fails_leaves_the_runs_and_gives_no_verdict():
    comparison = mastereq.compare(model("compartments X; initial X = 1; 2 X -> 3 X @ 1"), until=10)
    assert (comparison.verdict, comparison.ode) == ("unknown", None)
    assert "could not be solved" in str(comparison)
    assert (comparison.result["X"] == 1).all()
