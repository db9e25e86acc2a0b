"""Small models that several tests of the theory share. A `;` ends a line."""

import sympy

import mastereq

SCHLOGL = (
    "compartments X; parameters k1 = 0.03, k2 = 1e-4, k3 = 200, k4 = 3.5; initial X = 250;"
    "2 X -> 3 X @ k1; 3 X -> 2 X @ k2; 0 -> X @ k3; X -> 0 @ k4"
)
PREDATION = (
    "compartments X, Y; parameters a = 1, b = 0.01, c = 0.5; initial X = 100, Y = 20;"
    "X -> 2 X @ a; X + Y -> 2 Y @ b; Y -> 0 @ c"
)
SIS = "compartments S, I; parameters b = 0.5, g = 0.1; initial S = 990, I = 10; S -> I @ b * I / N; I -> S @ g"
ISING = (
    "compartments U, D; parameters T = 2; space lattice(10, 10); initial U = 60%, D = rest;"
    "U -> D @ 1 / (1 + exp(2 * (n(U) - n(D)) / T)); D -> U @ 1 / (1 + exp(2 * (n(D) - n(U)) / T))"
)


def model(text, **parameters):
    return mastereq.parse(text.replace(";", "\n")).replace(parameters=parameters)


def value_of(formula, values):
    return float(formula.subs({sympy.Symbol(name): value for name, value in values.items()}).doit())


def same_formula(formula, other):
    return sympy.simplify(formula - other) == 0
