"""The processor time to load a model on a graph file of 10^7 random edges, for docs/graphs.md. It is no test."""

import tempfile
import time
from pathlib import Path

import numpy as np

import mastereq

NODES, EDGES, PARTS = 10**6, 10**7, 100
FORMS = {
    "numbers.csv": ("source,target\n", "{},{}\n"),
    "names.tsv": ("", "person{}\tperson{}\n"),
    "matrix.mtx": (f"%%MatrixMarket matrix coordinate pattern general\n{NODES} {NODES} {EDGES}\n", "{} {}\n"),
}

if __name__ == "__main__":
    for name, (header, line) in FORMS.items():
        with tempfile.TemporaryDirectory() as folder:
            random, path = np.random.default_rng(0), Path(folder, name)
            with path.open("w") as file:
                file.write(header)
                for _ in range(PARTS):
                    file.writelines(map(line.format, *random.integers(1, NODES + 1, (2, EDGES // PARTS)).tolist()))
            start = time.process_time()
            mastereq.parse(f'compartments S, I\nspace graph("{path.as_posix()}")\nS -> I @ n(I)')
            print(f"{name}: {path.stat().st_size / 1e6:.0f} MB in {time.process_time() - start:.1f} s", flush=True)
