"""The four figures of Aiello and da Silva (2002), and the numbers that paper.md quotes."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

import mastereq

COLOURS = ("#0072b2", "#d55e00", "#009e73")
LAMBDAS = (0.1, 0.5, 0.9)


class Paper:
    def __init__(self, out: Path, side: int, runs: int, seed: int) -> None:
        self.model = mastereq.load("sirs").replace(parameters={"L": side})
        self.out, self.sites = out, side**2
        self.options = {"runs": runs, "seed": seed}

    def at(self, **parameters: float) -> mastereq.Model:
        return self.model.replace(parameters=parameters)

    def save(self, figure: Figure, number: int) -> None:
        figure.savefig(self.out / f"paper-{number}.png", dpi=100)

    def mean_field_figure(self, number: int, title: str, until: float, **parameters: float) -> None:
        """Figures 1 and 2: the mean as circles, over fourth-order Runge-Kutta."""
        comparison = mastereq.compare(self.at(Lambda=0, **parameters), until, ode_solver="rk4", **self.options)
        figure = Figure(figsize=(6, 3.8), layout="constrained")
        axes = figure.add_subplot(title=title, xlabel="time", ylabel="individuals")
        for name, colour in zip(self.model.compartments, COLOURS, strict=True):
            mean = comparison.result[name].mean("run").thin(time=4)
            axes.plot(comparison.ode.time, comparison.ode[name], color=colour, label=name)
            axes.plot(mean.time, mean, "o", color=colour, markerfacecolor="none", markersize=4)
        axes.legend(frameon=False, title="circles: simulation\nlines: Runge-Kutta", alignment="left")
        self.save(figure, number)
        print(f"figure {number}: {comparison.verdict}, largest gap {100 * comparison.max_gap:.2f} % of N")

    def local_figure(self) -> None:
        """Figure 3: the infected, as infection becomes more local."""
        infected = mastereq.sweep(self.model, {"Lambda": LAMBDAS}, 300, **self.options)["I"]
        figure = Figure(figsize=(6, 3.8), layout="constrained")
        axes = figure.add_subplot(title="Figure 3: local infection", xlabel="time", ylabel="infected")
        for weight, colour in zip(LAMBDAS, COLOURS, strict=True):
            runs = infected.sel(Lambda=weight)
            mean, error = runs.mean("run"), runs.std("run", ddof=1) / np.sqrt(runs.sizes["run"])
            axes.plot(mean.time, mean, color=colour, label=f"Λ = {weight}")
            axes.fill_between(mean.time, mean - error, mean + error, color=colour, alpha=0.25, linewidth=0)
            first = mean.idxmax().item()
            trough = mean.sel(time=slice(first, 120)).idxmin().item()
            second = mean.sel(time=slice(trough, None)).idxmax().item()
            peaks = (f"{mean.sel(time=t):.0f} ± {error.sel(time=t):.0f} at t = {t:g}" for t in (first, second))
            extinct = int((runs.isel(time=-1) == 0).sum())
            print(f"figure 3, Lambda = {weight}: peaks {' and '.join(peaks)}; {extinct} runs extinct by t = 300")
        axes.legend(frameon=False)
        self.save(figure, 3)

    def shield_figure(self) -> None:
        """Figure 4: the lattice at t = 40."""
        result = mastereq.simulate(self.at(Lambda=0.9), 40, snapshots=[40], **self.options)
        figure = Figure(figsize=(4.4, 4.7), layout="constrained")
        axes = figure.add_subplot(title="Figure 4: Λ = 0.9 at t = 40", xticks=[], yticks=[])
        colours = ListedColormap(["yellow", "red", "black"])
        axes.imshow(result.snapshots[0, 0], cmap=colours, vmin=0, vmax=2, origin="lower", interpolation="nearest")
        self.save(figure, 4)
        counts = (f"{name} = {result[name].sel(time=40).mean():.0f}" for name in self.model.compartments)
        print(f"figure 4: on average {', '.join(counts)}")

    def compare_methods(self) -> None:
        """The paper's clocks and its Euler check, each against the exact clock."""
        methods = {
            "fixed": {"clock": "fixed"},
            "interevent, cumulative": {"clock": "interevent"},
            "interevent, window": {"clock": "interevent", "counting": "window"},
            "euler": {"method": "euler"},
        }
        model, names = self.at(Lambda=0.5), list(self.model.compartments)
        exact = mastereq.simulate(model, 300, runs=20 * self.options["runs"], seed=self.options["seed"] + 1).data[names]
        for label, method in methods.items():
            theirs = mastereq.simulate(model, 300, **method, **self.options).data[names]
            gaps = abs(theirs.mean("run") - exact.mean("run")).to_dataarray()
            variance = sum(runs.var("run", ddof=1) / runs.sizes["run"] for runs in (theirs, exact)).to_dataarray()
            gap, error = gaps.max() / self.sites, np.sqrt(variance[gaps.argmax(...)]) / self.sites
            print(f"{label}: largest gap to the exact clock {100 * gap:.2f} ± {100 * error:.2f} % of N")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("paper"), help="the folder for the figures")
    parser.add_argument("--side", type=int, default=200, help="of the lattice")
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--methods", action="store_true", help="also compare the paper's clocks and Euler check")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    paper = Paper(given.out, given.side, given.runs, given.seed)
    paper.mean_field_figure(1, "Figure 1: SIR", 40, mu=1, m=0)
    paper.mean_field_figure(2, "Figure 2: SIRS", 300)
    paper.local_figure()
    paper.shield_figure()
    if given.methods:
        paper.compare_methods()


if __name__ == "__main__":
    main()
