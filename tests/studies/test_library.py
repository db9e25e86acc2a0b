import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from studies.examples import DECAY, SIS, model

import mastereq


def test_a_series_is_labelled_by_run_and_time():
    result = mastereq.simulate(model(DECAY), until=0.3, step=0.1, seed=1)
    assert result["A"].dims == ("run", "time")
    assert result["A"].time.values.tolist() == [0, 0.1, 0.2, 0.3]
    assert result["A"].sizes["run"] == 20
    assert result.events == result["B"].isel(time=-1).sum() <= result.trials
    assert list(result) == ["A", "B"]


def test_options_override_the_run_statement():
    chosen = model(DECAY + ", step = 2, runs = 3, seed = 7")
    assert mastereq.simulate(chosen)["A"].shape == (3, 3)
    assert mastereq.simulate(chosen).seed == 7
    overridden = mastereq.simulate(chosen, until=8, runs=2, seed=0)
    assert (overridden["A"].shape, overridden.seed) == ((2, 5), 0)


def test_fresh_seeds_differ_and_repeat_their_runs():
    first, second = (mastereq.simulate(model(DECAY)) for _ in range(2))
    assert first.seed != second.seed
    assert not first["A"].equals(second["A"])
    assert mastereq.simulate(first.model, **first.settings).data.identical(first.data)


def test_snapshots_agree_with_the_counts():
    result = mastereq.simulate(model(SIS).replace(space="lattice(7, 5)"), runs=3, seed=1, snapshots=[2, 0])
    assert result.snapshots.sizes == {"run": 3, "time": 2, "y": 5, "x": 7}
    assert np.array_equal(result.snapshots.sum(("x", "y")), result["I"].sel(time=[0, 2]))
    assert mastereq.simulate(model(SIS), runs=1).snapshots is None


def test_an_unknown_series_gets_a_suggestion():
    with pytest.raises(KeyError, match="did you mean `A`") as caught:
        mastereq.simulate(model(DECAY))["a"]
    assert isinstance(caught.value, mastereq.MastereqError)


@pytest.mark.parametrize(
    "options",
    [
        {"until": -1},
        {"until": "soon"},
        {"until": float("inf")},
        {"step": 0},
        {"runs": 0},
        {"runs": 2.5},
        {"runs": True},
        {"seed": -1},
        {"seed": "1"},
        {"jobs": 0},
        {"jobs": "2"},
        {"method": "gillespie"},
        {"snapshots": "2"},
        {"snapshots": [9]},
        {"snapshots": [float("nan")]},
        {"scheduler": "locl"},
        {"scheduler": 3},
        {"tolerance": -0.1},
        {"ode_solver": "euler"},
        {"until": 1e9, "step": 1e-3},
    ],
    ids=str,
)
def test_a_bad_option_is_refused(options):
    with pytest.raises(mastereq.MastereqError):
        mastereq.compare(model(SIS), **options)


def test_plots_are_matplotlib_figures_of_the_means():
    comparison = mastereq.compare(model(DECAY), seed=1)
    for figure in (comparison.plot(), comparison.result.plot()):
        assert isinstance(figure, Figure)
        assert np.allclose(figure.axes[0].lines[0].get_ydata(), comparison.result["A"].mean("run"))
    assert np.allclose(comparison.ode["A"], 200 * np.exp(-comparison.ode.time), rtol=1e-5)


def test_simulate_is_silent_and_needs_no_theory_or_plotting(tmp_path):
    script = (
        "import sys, mastereq; mastereq.simulate(mastereq.load('sir'), until=1);"
        "assert not {'sympy', 'scipy.integrate', 'matplotlib', 'distributed'} & set(sys.modules)"
    )
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path)
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "", "")
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("error")
def test_numbers_from_numpy_and_xarray_are_taken():
    first = mastereq.simulate(model(SIS), 2, step=1, runs=2, seed=1)["I"]
    changed = model(SIS).replace(parameters={"b": np.float32(0.75), "L": first.time[-1] * 6})
    again = mastereq.simulate(changed, first.time[-1], step=1, runs=first.run[-1] + 1, seed=1, snapshots=first.time)
    assert again["I"].equals(first)


def test_sizes_that_the_system_refuses_are_our_errors():
    result = mastereq.simulate(model(DECAY), seed=1)
    for call in (result.save, mastereq.open_result):
        with pytest.raises(mastereq.MastereqError):
            call("a" * 500)
    with pytest.raises(mastereq.MastereqError):
        mastereq.sweep(model(SIS), {"b": [1]}, until=1, checkpoint="a" * 500)
    with pytest.raises(mastereq.MastereqError):
        mastereq.simulate(model(DECAY), 10**400)
