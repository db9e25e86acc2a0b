import numpy as np
import pytest
from studies.examples import DECAY, model

import mastereq


def steady(text, **options):
    return mastereq.simulate(model(text), until="steady", **{"seed": 1} | options)


def test_a_frozen_ensemble_ends_and_says_so():
    result = steady(DECAY)
    assert result.ending.startswith("frozen")
    assert (result["B"].isel(time=-1) == 200).all()
    assert result.settings["until"] <= 50


def test_the_trough_between_two_waves_is_not_the_end():
    sirs = mastereq.load("sirs").replace(parameters={"Lambda": 0}, space="mixed(100000, neighbours = 8)")
    result = mastereq.simulate(sirs, until="steady", runs=10, seed=1)
    assert result.ending.startswith("steady")
    late = result.data.sel(time=slice(0.8 * result.settings["until"], None)).mean()
    assert (float(late.S), float(late.I)) == pytest.approx((50000, 2381), rel=0.02)
    assert result["I"].mean("run").idxmax() == 11


@pytest.mark.parametrize("seed", range(5))
def test_a_few_slowly_growing_outbreaks_are_waited_for(seed):
    result = steady("compartments S, I, R; initial I = 1, S = 99999; S -> I @ 1.2 * I / N; I -> R @ 1", seed=seed)
    assert result.ending.startswith("frozen")


@pytest.mark.parametrize("start", ["at 500: k = 1; A -> B @ k", "A -> B @ if(t > 500, 1, k)"])
def test_what_starts_late_is_waited_for(start):
    result = steady(f"compartments A, B; parameters k = 0; initial A = 50; {start}")
    assert (result["B"].isel(time=-1) == 50).all()


def test_a_slow_rule_beside_a_fast_one_is_waited_for():
    result = steady("compartments A, B, C; initial A = 20; A <-> B @ 5, 5; B -> C @ 0.02")
    assert result["C"].isel(time=-1).mean() > 19.5


def test_seasons_end_at_the_cap_and_say_so():
    result = steady("compartments X; 0 -> X @ 50 * (1 + sin(t)); X -> 0 @ 1", runs=10)
    assert "not shown to be steady at the cap" in result.ending


@pytest.mark.parametrize("runs", [1, 12])
def test_the_result_is_that_of_the_time_that_was_chosen(runs):
    result = steady("compartments X; 0 -> X @ 10; X -> 0 @ 1", runs=runs)
    assert result.ending.startswith("steady")
    assert result["X"].sizes["run"] == runs
    assert np.array_equal(result["X"], mastereq.simulate(result.model, **result.settings)["X"])
