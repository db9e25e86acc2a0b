"""How time and memory grow with threads, runs, sites, duration, rules, compartments and output times."""

import tracemalloc
from pathlib import Path

from timing import in_new_process, in_turn
from workloads import Work, paper, parse

MEASURE = """
import time, workloads
# getrusage would count the parent's peak too.
peak = lambda: 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
workloads.paper(50, 1).run(1, method="hierarchical"), workloads.paper(50, 1).run(1, method="rejection-free")
work, before, start = workloads.paper({side}, {until}), peak(), time.perf_counter()
trials = work.run(1).trials
print(time.perf_counter() - start, trials, before, peak())
"""


def measure(side, until):
    """Seconds, trials, and the peak bytes before and after a run of the paper's model."""
    return map(float, in_new_process(MEASURE.format(side=side, until=until), cwd=Path(__file__).parent).split())


def threads():
    work = paper(200, 300)
    seconds = in_turn({jobs: lambda seed, jobs=jobs: work.run(seed, runs=40, jobs=jobs) for jobs in (1, 2)})
    print(f"two threads: {seconds[1] / seconds[2]:.2f} times as fast as one")


def tiny_runs():
    for space in ("mixed", "lattice(2, 2)"):
        work = Work("", parse(f"compartments A, B; space {space}; initial A = 4; A -> B @ 1"), 1, 1)
        seconds = in_turn({"": lambda seed, work=work: work.run(seed, runs=10_000)})[""]
        print(f"10,000 runs of four individuals, {space}: {seconds * 100:.1f} microseconds each")


def sites():
    for side, until in (100, 3000), (316, 300), (1000, 40), (2000, 40), (3162, 10), (10_000, 4):
        seconds, trials, before, after = measure(side, until)
        print(
            f"{side} x {side} to t = {until}: {seconds / trials * 1e9:.1f} ns a trial, peak {after / 1e6:.0f} MB, "
            f"{(after - before) / side**2:.1f} bytes a site beyond the imports"
        )


def duration():
    short, long = (list(measure(1000, until))[-1] for until in (300, 3000))
    print(f"ten times the duration: {long / short:.3f} times the memory")


def ring(compartments, rules, side, step):
    """Every site has the same total rate at any size, so that the number of events follows the sites alone."""
    names = [f"X{index}" for index in range(compartments)]
    lines = [f"compartments {', '.join(names)}", f"space lattice({side}, 100)"]
    each = rules // compartments
    for index in range(rules):
        source, target = names[index % compartments], names[(index + 1) % compartments]
        lines.append(f"{source} -> {target} @ (1 + n(X0) * {1 + index / rules}) / {each}")
    text = "\n".join(lines)
    return lambda seed: Work("", parse(text), 10, step).run(seed)


def tenfold():
    usual = {"compartments": 5, "rules": 50, "side": 100, "step": 0.01}
    for name, change in {"rules": {"rules": 500}, "compartments": {"compartments": 50}, "sites": {"side": 1000},
                         "output times": {"step": 0.001}}.items():  # fmt: skip
        jobs = {1: ring(**usual), 10: ring(**usual | change)}
        seconds, peaks = in_turn(jobs, 3), {}
        for size, job in jobs.items():
            tracemalloc.start()
            job(1)
            peaks[size] = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        print(f"ten times the {name}: time x {seconds[10] / seconds[1]:.1f}, memory x {peaks[10] / peaks[1]:.1f}")


def report():
    for part in threads, tiny_runs, sites, duration, tenfold:
        part()
