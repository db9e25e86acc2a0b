"""R0."""

import math

import numpy as np
import pytest
import sympy
from theory.examples import ISING, PREDATION, SCHLOGL, SIS, model, same_formula, value_of

import mastereq
from mastereq._base.errors import InputError

SIR = "compartments S, I, R, X; parameters b = 0.5, g = 0.1; initial S = 990, I = 10; S -> I @ b * I / N; I -> R @ g"
CYCLIC = "compartments A, B, C; space lattice(9); A ~ B -> B ~ B @ 1; B ~ C -> C ~ C @ 1; C ~ A -> A ~ A @ 1"


def test_seir():
    number = mastereq.reproduction_number(mastereq.load("seir"))
    beta, epsilon, gamma, d = sympy.symbols("beta epsilon gamma d")
    assert same_formula(number.formula, epsilon * beta / ((epsilon + d) * (gamma + d)))
    assert number.value == pytest.approx(0.25 * 0.6 / (0.255 * 0.205), rel=1e-12)
    assert (number.infected, number.inferred) == (("E", "I"), True)


def test_the_papers_model():
    b, a, p0, weight, rest = sympy.symbols("b a p0 Lambda Gamma")
    number = mastereq.reproduction_number(mastereq.load("sirs"), infected=["I"])
    assert same_formula(number.formula, (rest * b + 8 * weight * p0) / a)
    assert (number.value, number.inferred) == (pytest.approx(4), False)


@pytest.mark.parametrize(
    ("text", "infected", "value"),
    [
        (SIR.replace("S = 990", "S = 690, R = 300"), "I", 5),
        (SIR.replace("b = 0.5", "b = 0"), "I", 0),
        (SIR + "; S <-> X @ 0.01, 0.02", "I", 5 * 2 / 3),
        (SIR + "; S -> X @ 0.01", "I", 5),
        (SIR + "; I -> X @ g; X -> R @ 1", "I", 2.5),
        (SIR + "; I -> X @ 5 * I / N; X -> R @ 1", "I", 5),
        (SIR + "; S -> X @ 0.7 * X / N; X -> R @ g", "IX", 7),
        (SIR.replace("b * I / N", "b * I / N + 1e-4 * X") + "; I -> I + X @ 2; X -> 0 @ 0.5", "IX", 9),
        (SIR.replace("S -> I @ b * I / N", "S + I -> 2 I @ 0.001") + "; 0 -> S @ 5; S -> 0 @ 0.01; R -> 0 @ 1", "I", 5),
        (SIR + "; I -> 2 I @ 0.05", "I", 5.5),
        (SIR.replace("b * I / N", "b * min(n(I), 1)") + "; space lattice(10, 100)", "I", 20),
        (SIR.replace("S -> I @ b * I / N", "I ~ S -> I ~ I @ b") + "; space random_regular(1000, 3)", "I", 15),
        (SIR.replace("b * I", "b * (1 + 0.2 * cos(t)) * I"), "I", 6),
        (
            "compartments S, I, U, V; parameters a = 0.3; initial S = 990, I = 10, U = 5000;"
            "S -> I @ a * V / (S + I); I -> S @ 0.05; U -> V @ a * I / (S + I); V -> U @ 0.1",
            "IV",
            math.sqrt(0.3 * 0.3 * 5 / 0.005),
        ),
        (
            "compartments S, I, U, V; parameters a = 2; initial S = 600, U = 399, V = 1;"
            "S -> I @ (a * I + V) / N; U -> V @ (I + 3 * V) / N; I -> S @ 1; V -> U @ 1",
            "IV",
            max(np.linalg.eigvals([[1.2, 0.6], [0.4, 1.2]])),
        ),
    ],
)
def test_the_infected_are_inferred_and_the_formula_gives_the_value(text, infected, value):
    made = model(text)
    number = mastereq.reproduction_number(made)
    assert (number.infected, number.value) == (tuple(infected), pytest.approx(value, rel=1e-9))
    assert value_of(number.formula, made.parameters | number.disease_free | {"N": 1000}) == pytest.approx(value)


def test_without_recovery_it_is_infinite():
    assert mastereq.reproduction_number(model(SIS, g=0)).value == math.inf


@pytest.mark.parametrize(
    "text",
    [
        SCHLOGL,
        PREDATION,
        PREDATION + "; 2 X -> X @ 0.01",
        SIS.replace("initial S = 990, I = 10;", ""),
        "compartments A, B, C; space lattice(9); B -> A @ 1; B ~ A -> A ~ C @ 1; C -> B @ n(A); C ~ C -> B ~ A @ 1",
        ISING,
        CYCLIC,
        SIS + "; S -> I @ 0.001",
        "compartments X; initial X = 1; X -> 2 X @ 2; X -> 0 @ 1",
        "compartments E, S, C, P; initial E = 1, S = 9; E + S <-> C @ 1, 1; C -> E + P @ 1",
        "compartments M, P; 0 -> M @ 1; M -> M + P @ 1; M -> 0 @ 1; P -> 0 @ 1",
    ],
)
def test_a_model_that_is_no_epidemic_has_none(text, caplog):
    assert mastereq.reproduction_number(model(text)) is None
    assert "no R0: " in caplog.text


def test_naming_the_infected_settles_what_is_unclear():
    made = model("compartments X; initial X = 1; X -> 2 X @ 3; X -> 0 @ 2")
    assert mastereq.reproduction_number(made, "X").value == pytest.approx(1.5)


@pytest.mark.parametrize("infected", [[], ["Q"], ["R"], 3])
def test_wrong_infected_are_refused(infected):
    with pytest.raises(InputError):
        mastereq.reproduction_number(model(SIR), infected)


def test_a_stage_of_the_infection_cannot_be_left_out_but_another_strain_can():
    with pytest.raises(InputError, match="also passes through E"):
        mastereq.reproduction_number(mastereq.load("seir"), infected=["I"])
    strains = model(f"{SIR}; S -> X @ 0.9 * X / N; X -> R @ g")
    assert mastereq.reproduction_number(strains, infected=["I"]).value == pytest.approx(5)
