import pytest
from studies.examples import DECAY, ONE_CASE, SIS, model

import mastereq
from mastereq._engine.ensemble import run_ensemble
from mastereq._results.ensemble import Settings
from mastereq._studies import twin
from mastereq._studies.comparison import compare_with_ode, with_typical_film


def test_the_papers_gap_is_put_down_to_space():
    comparison = mastereq.compare(mastereq.load("sirs"), seed=1)
    split, gap = comparison._explanation.split, comparison._comparison.verdict.largest.size
    assert (comparison.verdict, comparison.cause) == ("departs", "spatial correlation")
    assert split.chance.size + split.space.size == pytest.approx(gap)
    assert abs(split.chance.size) < 0.01 + 4 * split.chance.error
    assert "The pair approximation closes" in comparison.explanation


@pytest.mark.parametrize("space", ["mixed(1000)", "lattice(40, 25)"])
def test_one_case_with_global_infection_is_put_down_to_early_extinction(space):
    comparison = mastereq.compare(model(ONE_CASE).replace(space=space), runs=400, seed=1)
    assert (comparison.verdict, comparison.cause) == ("departs", "early extinction")
    # A single case fails with the chance 1 / R0.
    assert comparison._comparison.extinction.early.mean() == pytest.approx(0.4, abs=0.1)
    assert abs(comparison._explanation.survivors.gap.size) < comparison.max_gap / 2


def test_a_small_well_mixed_system_is_put_down_to_chance():
    comparison = mastereq.compare(model("compartments A, B; initial A = 5; 2 A -> B @ 1"), until=100, seed=1)
    assert comparison.cause == "chance"


def test_no_gap_has_no_cause():
    assert mastereq.compare(model(DECAY), runs=400, seed=1).cause is None


@pytest.mark.parametrize("seed", range(4))
def test_fixation_on_both_sides_is_not_blamed_for_noise(seed):
    voter = model("compartments A, B; initial A = 20, B = 20; A <-> B @ B / N, A / N")
    comparison = mastereq.compare(voter, until=300, runs=100, seed=seed)
    assert comparison.cause is None
    assert comparison._comparison.extinction.with_others == 100


def test_the_pair_approximation_closes_the_whole_gap_where_it_is_exact():
    dimers = model("compartments E, F; space lattice(20000); E ~ E -> F ~ F @ 1")
    comparison = mastereq.compare(dimers, until=5, seed=1)
    assert comparison.max_gap > 0.04
    assert abs(comparison._explanation.pair.gap.size) < 0.003


def test_a_compartment_that_can_come_back_has_not_died_out():
    flickering = model("compartments X; 0 -> X @ 0.1; X -> 0 @ 5")
    assert mastereq.compare(flickering, until=50, seed=1)._comparison.extinction is None


def test_the_film_is_of_the_first_run_that_survives():
    chain, shown = model(SIS).replace(space="lattice(30)", initial="I = 1")._record, []
    for seed in range(8):
        ensemble = run_ensemble(chain, Settings(4, 1, 100, seed), film=True)
        comparison = with_typical_film(compare_with_ode(ensemble, 0.01, "auto"))
        shown.append(int((ensemble.series["I"][:, -1] > 0).argmax()))
        assert comparison.ensemble.film.frames.sum(axis=1).tolist() == ensemble.series["I"][shown[-1]].tolist()
    assert any(shown)


def test_a_twin_that_would_cost_too_much_is_left_out_with_a_reason(monkeypatch):
    monkeypatch.setattr(twin, "FREE_TRIALS", 0)
    comparison = mastereq.compare(model(SIS), runs=2, seed=1)
    assert "twin was not run" in comparison.explanation
