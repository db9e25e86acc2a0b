"""mastereq against other packages on the same models, once both are seen to give the same statistics."""

import EoN
import networkx as nx
import numpy as np
import rebop
from sponet import CNVM, CNVMParameters
from timing import in_turn, require_same_mean
from workloads import GENE, LATTICE_SIS, MIXED_SIRS, NETWORK_SIS


def times_of(work):
    return np.arange(0, work.until + work.step / 2, work.step)


def infected_at_start(size, rng):
    return rng.choice(size, size // 10, replace=False)


def sponet_sis(work, network, rate):
    contact, recovery = [[0, rate], [0, 0]], [[0, 0], [1, 0]]
    voters = CNVM(CNVMParameters(num_opinions=2, network=network, alpha=0, r=contact, r_tilde=recovery))

    def run(seed):
        rng, start = np.random.default_rng(seed), np.zeros(len(network), int)
        start[infected_at_start(len(network), rng)] = 1
        return voters.simulate(work.until, start, times_of(work), rng)[1].sum(axis=1)

    return run


def eon_sis(work, network, rate):
    def run(seed):
        rng = np.random.default_rng(seed)
        first = infected_at_start(len(network), rng).tolist()
        times, _, infected = EoN.fast_SIS(network, rate, 1, initial_infecteds=first, tmax=work.until, rng=rng)
        return infected[np.searchsorted(times, times_of(work), side="right") - 1]

    return run


def rebop_run(work, reactions, start, name):
    system = rebop.Gillespie()
    for reaction in reactions:
        system.add_reaction(*reaction)
    return lambda seed: system.run(start, work.until, round(work.until / work.step), rng=seed)[name].values


def contests():
    """The work, the series compared, the peer's name, its run, and how many rounds it can afford."""
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(200, 200, periodic=True))
    yield LATTICE_SIS, "I", "SPoNet", sponet_sis(LATTICE_SIS, grid, 0.75), 7
    yield LATTICE_SIS, "I", "EoN", eon_sis(LATTICE_SIS, grid, 0.75), 2
    network = nx.empty_graph(40000)
    network.add_edges_from(NETWORK_SIS.model._record.space.ends.tolist())
    yield NETWORK_SIS, "I", "SPoNet", sponet_sis(NETWORK_SIS, network, 0.3), 7
    sirs = [(0.8e-6, ["S", "I"], ["I", "I"]), (0.2, ["I"], ["R"]), (0.01, ["R"], ["S"])]
    yield MIXED_SIRS, "I", "rebop", rebop_run(MIXED_SIRS, sirs, {"S": 990_000, "I": 10_000}, "I"), 7
    gene = [(10, [], ["M"]), (1, ["M"], []), (1, ["M"], ["M", "P"]), (1, ["P"], [])]
    yield GENE, "P", "rebop", rebop_run(GENE, gene, {}, "P"), 7


def report():
    for work, series, peer, run, rounds in contests():
        rows = np.linspace(0, work.until / work.step, 11).astype(int)[1:]
        theirs = [run(100 + number)[rows] for number in range(rounds)]
        require_same_mean(peer, work.run(100, runs=40, jobs=None)[series].values[:, rows], theirs)
        seconds = in_turn({"ours": work.run, peer: run}, rounds)
        ratio = seconds[peer] / seconds["ours"]
        print(f"{work.title}: {ratio:.3g} times as fast as {peer} ({seconds['ours']:.3g} s, {seconds[peer]:.3g} s)")
