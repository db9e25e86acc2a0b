"""How often 95 % intervals hold the truth, for docs/fitting.md. It takes minutes, so it is no test."""

import numpy as np
from test_fit import DAYS, SIR, outbreak

import mastereq

TRIALS, TRUTH = 200, {"b": 1.7, "a": 0.45}

if __name__ == "__main__":
    model, mean = mastereq.parse(SIR), outbreak(**TRUTH)["I"]
    for noise, loss in (("normal", "least-squares"), ("poisson", "poisson"), ("poisson", "least-squares")):
        random, covered = np.random.default_rng(1), np.zeros(len(TRUTH))
        for _ in range(TRIALS):
            data = {"t": DAYS, "I": random.poisson(mean) if noise == "poisson" else random.normal(mean, 10)}
            intervals = mastereq.fit(model, data, list(TRUTH), loss=loss, starts=1).intervals
            covered += [intervals[name][0] <= value <= intervals[name][1] for name, value in TRUTH.items()]
        print(f"{noise} noise, {loss}:", dict(zip(TRUTH, (covered / TRIALS).tolist(), strict=True)), flush=True)
