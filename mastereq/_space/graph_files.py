"""Reading a graph from a file, in whichever format it is."""

import itertools
import re
from collections.abc import Callable
from pathlib import Path

from mastereq._base import limits
from mastereq._base.errors import InputError
from mastereq._base.notices import notice
from mastereq._base.text import read_text
from mastereq._space.formats.edge_layout import Columns
from mastereq._space.formats.edge_list import read_edge_list
from mastereq._space.formats.gml import read_gml
from mastereq._space.formats.graphml import read_graphml
from mastereq._space.formats.numbered import read_matrix_market, read_pajek
from mastereq._space.formats.records import Records, numbered_lines
from mastereq._space.formats.sizes import GRAPH_BYTES
from mastereq._space.graph import Graph, simple_graph

Reader = Callable[[str, str], Records]

# How each format opens, past any comments. What a file holds counts for more than what it is called.
_OPENINGS: tuple[tuple[str, Reader], ...] = (
    (r"<(\?xml|!--|!doctype|(\w+:)?graphml)", read_graphml),
    (r"\*(vertices|network)\b", read_pajek),
    (r"((creator|version)\s.*\n){0,2}graph\s*\[", read_gml),
)
_SUFFIXES: dict[str, Reader] = {".gml": read_gml, ".graphml": read_graphml}
_COPIES_OF_THE_TEXT = 4


def read_graph(path: Path, columns: Columns | None = None) -> Graph:
    """`columns` picks the two ends in an edge list, by name or by number from 1."""
    source = str(path)
    text = read_text(path, min(GRAPH_BYTES, int(limits.free_memory() / _COPIES_OF_THE_TEXT)))
    reader = _reader_for(text, path)
    if reader and columns:
        raise InputError(f"{source} is not an edge list, so it has no columns to pick; remove `columns`")
    records = reader(text, source) if reader else read_edge_list(text, source, columns)
    del text
    if dropped := ["directions"] * records.directed + ["weights"] * records.weighted:
        notice(f"{source}: dropped the {' and '.join(dropped)} of its edges")
    return simple_graph(records.nodes, records.pairs, records.names, source)


def _reader_for(text: str, path: Path) -> Reader | None:
    if re.match(r"\s*%+\s*matrixmarket", text[:1000], re.IGNORECASE):
        return read_matrix_market
    content = (line.strip()[:1000] for _, line in numbered_lines(text) if line.strip()[:1] not in ("", "#", "%"))
    opening = "\n".join(itertools.islice(content, 5))
    for pattern, reader in _OPENINGS:
        if re.match(pattern, opening, re.IGNORECASE):
            return reader
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    return read_matrix_market if suffix == ".mtx" else _SUFFIXES.get(suffix)
