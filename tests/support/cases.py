"""Tiny random models, each written twice: as .meq text, and for the brute force."""

import math
from dataclasses import dataclass

import networkx as nx
from hypothesis import strategies as st
from support import brute_force as bf
from support.sampling import EXACT_METHODS, sample
from support.statistics import fits_law

import mastereq

TIMES = [0, 0.5, 1.0]
GLOBAL_RATES = {
    "0.7": lambda v: 0.7,
    "2.5": lambda v: 2.5,
    "3 * B / N": lambda v: 3 * v.B / v.N,
    "4 * A * B^2 / N^3 + 0.1": lambda v: 4 * v.A * v.B**2 / v.N**3 + 0.1,
    "if(B > 0, A / B, 0.3)": lambda v: v.A / v.B if v.B else 0.3,
    "2 * (1 - B / N)": lambda v: 2 * (1 - v.B / v.N),
}
LINEAR_RATES = {
    "0.8 * n(B)": lambda v: 0.8 * v.n("B"),
    "0.2 + n(A) * B / N + 0.5 * n(A, B)": lambda v: 0.2 + v.n("A") * v.B / v.N + 0.5 * v.n("AB"),
}
NONLINEAR_RATES = {
    "2 * (1 - 0.6^n(B))": lambda v: 2 * (1 - 0.6 ** v.n("B")),
    "2 * share(A)": lambda v: 2 * v.share("A"),
    "min(1, exp(n(B) - n(A)))": lambda v: min(1, math.exp(v.n("B") - v.n("A"))),
    "(n(A) >= 2) + B / N / (1 + degree)": lambda v: (v.n("A") >= 2) + v.B / v.N / (1 + v.degree),
    "if(n(B) > 0, 1 / n(B), 0.4)": lambda v: 1 / v.n("B") if v.n("B") else 0.4,
    "3 - 0.25 * n(A)": lambda v: 3 - 0.25 * v.n("A"),
    "n(A) * n(B) / 2": lambda v: v.n("A") * v.n("B") / 2,
}
TIMED_RATES = {
    "1 + sin(7 * t)": lambda v: 1 + math.sin(7 * v.t),
    "3 * t * B / N": lambda v: 3 * v.t * v.B / v.N,
    "2 * exp(-3 * t) * n(B)": lambda v: 2 * math.exp(-3 * v.t) * v.n("B"),
}
RATES = GLOBAL_RATES | LINEAR_RATES | NONLINEAR_RATES | TIMED_RATES


@dataclass
class Case:
    """Rules are (left, right, rate's text, suffix), with a letter for each individual."""

    names: str
    space: object
    sites: object
    start: str
    rules: list
    neighbours: int = 0

    def model(self, first_factor=1):
        lines = [f"compartments {', '.join(self.names)}"]
        for index, (left, right, rate, suffix) in enumerate(self.rules):
            joint = " ~ " if self.sites or "~" in left else " + "
            sides = (joint.join(side.replace("~", "")) for side in (left, right))
            rate = f"{1 if index else first_factor} * ({rate})"
            lines.append(" -> ".join(sides) + (f" @ total({rate})" if suffix == "total" else f" @ {rate} {suffix}"))
        initial = ", ".join(f"{name} = {self.start.count(name)}" for name in self.names)
        lines.append("observe AB = pairs(A, B), AA = pairs(A, A)" * bool(self.sites))
        lines.append(f"space {self.space if isinstance(self.space, str) else 'lattice(3)'}")
        model = mastereq.parse("\n".join(lines))
        return model.replace(space=self.space, initial=initial)

    def system(self):
        rules = []
        for left, right, rate, suffix in self.rules:
            along = None
            if suffix.startswith("along"):
                dimensions = self.space.partition(", n")[0].count(",") + 1
                along = tuple(int(suffix[-2] + "1") * (axis == suffix[-1]) for axis in "xyz"[:dimensions])
            rules.append(bf.Rule(left, right, RATES[rate], along, suffix == "total"))
        timed = any(rate in TIMED_RATES for _, _, rate, _ in self.rules)
        if self.sites:
            return bf.on_sites(self.names, self.sites, rules, self.start, timed)
        return bf.well_mixed(self.names, rules, self.start, timed, self.neighbours)

    def misfits(self, methods=EXACT_METHODS, runs=3000, first_factor=1):
        system = self.system()
        chances = system.chances(TIMES)
        values = {name: [state.count(name) for state in system.states] for name in self.names}
        if self.sites:
            values |= {ends: [bf.pairs(state, self.sites, *ends) for state in system.states] for ends in ("AB", "AA")}
        model, found = self.model(first_factor), []
        for method in methods:
            series = sample(model, TIMES[-1], TIMES[1], runs, method=method).series
            for name, row in ((name, row) for name in values for row in range(len(TIMES))):
                if not fits_law(series[name][:, row], values[name], chances[row]):
                    found.append((method, name, TIMES[row]))
        return found


def lattice(sides, kind="von_neumann", radius=1, periodic=True):
    options = f"neighbours = {kind}, radius = {radius}, boundary = {'periodic' if periodic else 'open'}"
    return f"lattice({', '.join(map(str, sides))}, {options})", bf.lattice(sides, kind, radius, periodic)


def graph(size, edges):
    network = nx.empty_graph(size)
    network.add_edges_from(edges)
    return network, bf.graph(size, edges)


@st.composite
def lattices(draw):
    sides = draw(st.sampled_from([(5,), (3, 2), (2, 3), (2, 2), (1, 4), (2,), (1,), (2, 1, 3), (1, 2, 2), (6,)]))
    kind = draw(st.sampled_from(["von_neumann", "moore"] + ["triangular"] * (len(sides) == 2)))
    return *lattice(sides, kind, draw(st.sampled_from([1, 1, 2])), draw(st.booleans())), "xyz"[: len(sides)]


@st.composite
def graphs(draw):
    """The last node has no edge."""
    size = draw(st.integers(3, 5))
    edges = draw(st.sets(st.sampled_from([(a, b) for a in range(size) for b in range(a)]), min_size=2))
    return *graph(size + 1, sorted(edges)), ""


@st.composite
def spatial_cases(draw, spaces, rates):
    space, sites, axes = draw(spaces)
    size = len(sites.neighbours)
    names = draw(st.sampled_from(["AB", "ABC"] if size < 6 else ["AB"]))
    letter, rules = st.sampled_from(names), []
    for _ in range(draw(st.integers(2, 4))):
        rate = draw(st.sampled_from(sorted(rates)))
        if draw(st.integers(0, 2)):
            left, right = draw(st.permutations(names))[:2]
            rules.append((left, right, rate, draw(st.sampled_from(["", "", "total" * (rate in GLOBAL_RATES)]))))
        else:
            suffix = draw(st.sampled_from(["", ""] + [f"along {sign}{axis}" for axis in axes for sign in "+-"]))
            rules.append((draw(letter) + draw(letter), draw(letter) + draw(letter), rate, suffix))
    return Case(names, space, sites, ("ABA" + "".join(draw(letter) for _ in range(size)))[:size], rules)


UNTIMED = GLOBAL_RATES | LINEAR_RATES | NONLINEAR_RATES


@st.composite
def mixed_cases(draw):
    """No rule with a left side makes the population grow, so that the brute force need not cut it off."""
    neighbours = draw(st.sampled_from([0, 0, 2, 3]))
    letters, rules = st.text("ABC", max_size=3), []
    for _ in range(draw(st.integers(2, 4))):
        left = draw(st.text("ABC", min_size=1, max_size=3))
        right, rate = draw(letters)[: len(left)], draw(st.sampled_from(sorted(GLOBAL_RATES)))
        if neighbours and len(left) < 3:
            rate = draw(st.sampled_from(sorted(UNTIMED)))
            left, right = "~".join(left), "~".join((right + "BC")[: len(left)])
        rules.append((left, right, rate, "total" * ("~" not in left and rate in GLOBAL_RATES and draw(st.booleans()))))
    space = f"mixed(neighbours = {neighbours})" if neighbours else "mixed"
    return Case("ABC", space, None, "AAABB" + draw(letters), rules, neighbours)
