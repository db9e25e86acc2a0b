"""Small models for the tests of studies and reports, with `;` for line ends."""

from pathlib import Path

import mastereq

DECAY = "compartments A, B; parameters k = 1; initial A = 200; A -> B @ k; run until = 4"
ONE_CASE = "compartments S, I, R; initial I = 1, S = 999; S -> I @ 0.5 * I / N; I -> R @ 0.2; run until = 100"
SIS = (
    "compartments S, I; parameters b = 0.75, L = 12; space lattice(L, L); initial I = 25%;"
    "S -> I @ b * n(I); I -> S @ 1; run until = 4, step = 0.25"
)


def model(text):
    return mastereq.parse(text.replace(";", "\n"))


def saved(text, name="model.meq"):
    Path(name).write_text(text.replace(";", "\n"), encoding="utf-8")
    return name
