import itertools
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from scipy import stats

from mastereq._base.errors import InputError, LimitError
from mastereq._space.generators import generate


def edges_of(graph):
    return [tuple(edge) for edge in graph.ends.tolist()]


def every_small_case():
    for size in range(1, 10):
        for k in range(size):
            yield "erdos_renyi", (size, k), (size * k + 1) // 2
            if k:
                yield "barabasi_albert", (size, k), k * (size - k)
            if k % 2 == 0:
                yield "watts_strogatz", (size, k, 0.7), size * k // 2
            if size * k % 2 == 0:
                yield "random_regular", (size, k), size * k // 2


def test_every_small_graph_is_simple_and_has_its_edges():
    for (kind, values, edges), seed in itertools.product(every_small_case(), range(2)):
        graph = generate(kind, values, seed)
        found = edges_of(graph)
        assert found == sorted(set(found)) and len(found) == edges, (kind, values)
        assert all(0 <= a < b < values[0] for a, b in found)
        if kind == "random_regular":
            assert set(graph.site_degrees) == {values[1]}


@pytest.mark.parametrize(
    ("kind", "values", "edges"),
    [
        ("erdos_renyi", (7, 2), [(0, 2), (0, 3), (1, 2), (1, 4), (1, 6), (3, 5), (3, 6)]),
        ("barabasi_albert", (6, 2), [(0, 2), (0, 3), (0, 4), (1, 2), (1, 3), (1, 5), (2, 4), (4, 5)]),
        ("watts_strogatz", (7, 2, 0.5), [(0, 2), (1, 2), (2, 3), (3, 4), (3, 5), (4, 5), (4, 6)]),
        ("random_regular", (7, 2), [(0, 4), (0, 6), (1, 2), (1, 3), (2, 5), (3, 4), (5, 6)]),
    ],
)
def test_a_seed_gives_the_same_graph_in_every_release(kind, values, edges):
    assert edges_of(generate(kind, values, 0)) == edges
    assert edges_of(generate(kind, values, 1)) != edges


def p_value(tally, chances):
    weights = np.array(list(chances.values()), float)
    return stats.chisquare([tally[key] for key in chances], tally.total() * weights / weights.sum()).pvalue


def test_erdos_renyi_is_uniform():
    tally = Counter(tuple(edges_of(generate("erdos_renyi", (4, 1), seed))) for seed in range(1500))
    graphs = itertools.combinations(itertools.combinations(range(4), 2), 2)
    assert p_value(tally, dict.fromkeys(graphs, 1)) > 0.001


def test_barabasi_albert_attaches_in_proportion_to_degree():
    """Node 3 meets a star with degrees 1, 1, 2, and takes two of them without replacement."""
    graphs = (generate("barabasi_albert", (4, 2), seed) for seed in range(1000))
    tally = Counter(tuple(a for a, b in edges_of(graph) if b == 3) for graph in graphs)
    assert p_value(tally, {(0, 1): 2, (0, 2): 5, (1, 2): 5}) > 0.001
    assert p_value(tally, {(0, 1): 1, (0, 2): 1, (1, 2): 1}) < 0.001


def test_barabasi_albert_has_the_known_degree_law():
    shares = dict(generate("barabasi_albert", (100_000, 3), 0).degrees)
    for k in (3, 4, 6, 10):
        exact = 2 * 3 * 4 / (k * (k + 1) * (k + 2))
        assert abs(shares[k] - exact) < 4 * np.sqrt(exact / 100_000)


def test_watts_strogatz_moves_its_share_of_the_ring():
    ring = {tuple(sorted(edge)) for edge in nx.watts_strogatz_graph(5000, 4, 0).edges}
    assert set(edges_of(generate("watts_strogatz", (5000, 4, 0), 0))) == ring
    moved = len(ring - set(edges_of(generate("watts_strogatz", (5000, 4, 0.2), 0))))
    assert abs(moved - 2000) < 4 * np.sqrt(10_000 * 0.2 * 0.8)


@pytest.mark.parametrize(
    ("kind", "values", "words"),
    [
        ("erdos_renyi", (10, 9.5), "mean_degree"),
        ("erdos_renyi", (10, -1), "mean_degree"),
        ("barabasi_albert", (10, 0), "at least 1"),
        ("barabasi_albert", (10, 10), "less than the size"),
        ("watts_strogatz", (10, 3, 0.1), "even"),
        ("watts_strogatz", (10, 4, 1.1), "chance"),
        ("random_regular", (5, 3), "even"),
        ("random_regular", (4, 4), "less than the size"),
    ],
)
def test_impossible_arguments_are_refused(kind, values, words):
    with pytest.raises(InputError, match=words):
        generate(kind, values, 0)


def test_a_huge_graph_is_refused_before_it_is_built():
    with pytest.raises(LimitError, match="edges"):
        generate("random_regular", (10**8, 1000), 0)
