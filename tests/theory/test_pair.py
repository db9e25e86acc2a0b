"""The pair approximation."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from theory.examples import ISING, SIS, model, value_of

import mastereq
from mastereq._base.errors import InputError, LimitError


def solve(made, until, step=None):
    return mastereq.solve_ode(made, until, step or until, closure="pair")


@pytest.mark.parametrize(("space", "z"), [("lattice(100, 100)", 4), ("random_regular(1000, 6)", 6)])
@pytest.mark.parametrize("rule", ["S -> I @ b * n(I)", "S ~ I -> I ~ I @ b"])
def test_the_sis_threshold(space, z, rule):
    text = f"compartments S, I; parameters b = 1; space {space}; initial I = 1%; {rule}; I -> S @ 1"
    below, above = (solve(model(text, b=factor / (z - 1)), 40_000)["I"][-1] for factor in (0.999, 1.001))
    assert below < 1e-6
    assert above > 0.1


def test_dimer_adsorption_on_a_chain_is_exact():
    solution = solve(model("compartments E, X; space lattice(1000); E ~ E -> X ~ X @ 1"), 20, 0.5)
    assert solution["X"].values / 1000 == pytest.approx(1 - np.exp(-2 * (1 - np.exp(-solution.time.values))), abs=1e-8)


@pytest.mark.parametrize("rates", ["glauber", "metropolis"])
def test_the_ising_transition(rates):
    text = ISING
    if rates == "metropolis":
        text = text.replace("1 / (1 + exp(2 *", "min(1, exp(-2 *")
    cold, hot = (solve(model(text, T=factor * 2 / math.log(2)), 30_000)["U"][-1] - 50 for factor in (0.998, 1.002))
    assert cold > 1
    assert abs(hot) < 1e-4


def test_sir_matches_the_textbook_equations():
    def change(_, y):
        s, i, si, ss = y
        return -0.5 * si, 0.5 * si - i, 0.5 * (0.75 * si * (ss - si) / s - si) - si, -2 * 0.5 * 0.75 * ss * si / s

    expected = solve_ivp(change, (0, 5), [90, 10, 36, 324], rtol=1e-10, atol=1e-10).y[:, -1]
    made = model(
        "compartments S, I, R; space lattice(10, 10); initial I = 10; S -> I @ 0.5 * n(I); I -> R @ 1;"
        "observe SI = pairs(S, I), SS = 2 * pairs(S, S)"
    )
    assert solve(made, 5)[["S", "I", "SI", "SS"]].to_array().values[:, -1] == pytest.approx(expected, rel=1e-7)
    start = {"S": 90, "I": 10, "R": 0, "[S~S]": 162, "[S~I]": 36, "[I~I]": 2, "[S~R]": 0}
    assert value_of(mastereq.equations(made, "pair")["[S~I]"], start) == pytest.approx(change(0, [90, 10, 36, 324])[2])


def test_bonds_and_counts_stay_consistent_through_every_kind_of_rule():
    made = model(
        "compartments A, B, C; space lattice(10, 10, neighbours = triangular); initial B = 9 at centre, C = 20;"
        "A -> B @ n(B)^2 / (1 + n(C)); B ~ C -> C ~ A @ 1 + share(A); A ~ A -> A ~ C @ 0.1; C -> A @ total(B / 3);"
        "A ~ B -> B ~ A @ 1 along +x; at 1: move 30% of A to C, move 5 of C to B;"
        "observe ends = 2 * pairs(B, B) + pairs(A, B) + pairs(B, C), inner = pairs(B, B)"
    )
    solution = solve(made, 2, 0.5)
    assert solution["ends"].values == pytest.approx(6 * solution["B"].values, rel=1e-7)
    assert solution["inner"][0] > 3 * 9 * 9 / 100 * 5


def test_rules_that_ignore_neighbours_give_the_mean_field():
    made = model(SIS + "; space lattice(10, 100)")
    assert solve(made, 20)["I"].values == pytest.approx(mastereq.solve_ode(made, 20, 20)["I"].values, rel=1e-7)


def test_it_says_where_it_is_rough(command):
    assert "43% of the pairs" in command("ode", "sirs", "--closure", "pair").out
    assert "degrees are uneven" in command("ode", "sis", "--closure", "pair", "--space", "barabasi_albert(200, 2)").out


def test_it_is_refused_where_it_does_not_apply_or_is_too_large():
    with pytest.raises(InputError, match="needs a lattice or a graph"):
        mastereq.equations(model(SIS), "pair")
    names = ", ".join(f"X{index}" for index in range(30))
    with pytest.raises(LimitError, match="30 compartments pass its limit"):
        mastereq.equations(model(f"compartments {names}; space lattice(9); X0 -> X1 @ 1"), "pair")
