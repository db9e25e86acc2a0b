"""Picking a leaf in proportion to its weight.

A node is always summed afresh from its children, never adjusted, so round-off cannot leave weight where there is none.
"""

from mastereq._engine.kernels import constants as k
from mastereq._engine.kernels.machine import compiled, inlined
from mastereq._engine.kernels.state import Tree


@inlined
def total_weight(tree: Tree) -> float:
    return tree.nodes[len(tree.nodes) - 1]


@inlined
def _sum_children(tree: Tree, level: int, parent: int) -> None:
    nodes, at = tree.nodes, tree.level_start[level] + k.FAN_OUT * parent
    left = (nodes[at] + nodes[at + 1]) + (nodes[at + 2] + nodes[at + 3])
    right = (nodes[at + 4] + nodes[at + 5]) + (nodes[at + 6] + nodes[at + 7])
    nodes[tree.level_start[level + 1] + parent] = left + right


@compiled
def sum_all(tree: Tree) -> None:
    for level in range(len(tree.level_start) - 1):
        for parent in range((tree.level_start[level + 1] - tree.level_start[level]) // k.FAN_OUT):
            _sum_children(tree, level, parent)


@inlined
def sum_above_pending(tree: Tree, count: int) -> None:
    """Update the ancestors of the first `count` pending leaves. Neighbours in that list mostly share theirs."""
    for level in range(len(tree.level_start) - 1):
        parents, last = 0, k.NONE
        for index in range(count):
            parent = tree.pending[index] >> 3
            _sum_children(tree, level, parent)
            tree.pending[parents] = parent
            parents += parent != last
            last = parent
        count = parents


@inlined
def find_leaf(tree: Tree, target: float) -> tuple[int, float]:
    """The leaf in which `target` falls when all are laid end to end, and how far into it.

    Round-off can carry a target just past the last leaf with any weight. That gives NONE.
    """
    nodes, node = tree.nodes, 0
    for level in range(len(tree.level_start) - 2, -1, -1):
        at = tree.level_start[level] + k.FAN_OUT * node
        # Three halvings, written without branches since no processor could predict them.
        left = (nodes[at] + nodes[at + 1]) + (nodes[at + 2] + nodes[at + 3])
        child = 4 * (target >= left)
        target -= left * (target >= left)
        left = nodes[at + child] + nodes[at + child + 1]
        child += 2 * (target >= left)
        target -= left * (target >= left)
        left = nodes[at + child]
        child += target >= left
        target -= left * (target >= left)
        if nodes[at + child] == 0:
            return k.NONE, 0.0
        node = k.FAN_OUT * node + child
    return node, target
