"""Where individuals live: lattices, graphs and the well-mixed system."""

from mastereq._space.graph import Graph
from mastereq._space.lattice import Lattice
from mastereq._space.mixed import Degrees, Mixed, mean_degree

Space = Mixed | Lattice | Graph

__all__ = ["Degrees", "Graph", "Lattice", "Mixed", "Space", "mean_degree"]
