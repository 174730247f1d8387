"""Error against time per step on `multi_target`, beside Stone Soup and filterpy. Records a table and draws it."""

import argparse
from functools import partial

import results
from matplotlib.figure import Figure
from measure import kviff, medians
from rivals import filterpy_enkf, stone_soup

from kviff_ros.plots.style import COLOURS, tidy
from kviff_ros.scenarios import SCENARIOS

FILTERS = {
    ("kviff", "500"): kviff,
    ("kviff", "50"): partial(kviff, filter__particles=50),
    ("kviff", "50, no restarts"): partial(kviff, filter__particles=50, filter__restarts=0),
    ("Stone Soup UKF", ""): lambda run, seed: stone_soup("UKF", 0, seed),
    ("Stone Soup EnKF", "500"): lambda run, seed: stone_soup("EnKF", 500, seed),
    ("Stone Soup EnKF", "100"): lambda run, seed: stone_soup("EnKF", 100, seed),
    ("Stone Soup PF", "20,000"): lambda run, seed: stone_soup("PF", 20_000, seed),
    ("filterpy EnKF", "500"): lambda run, seed: filterpy_enkf(500, seed),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--plot", default="frontier.png")
    arguments = parser.parse_args()
    found = medians(FILTERS, [SCENARIOS["multi_target"].simulate(seed) for seed in range(arguments.runs)])
    rows = [(*label, f"{error:.4f}", f"{1e3 * seconds:.2f}") for label, (error, seconds) in found.items()]
    results.record("frontier", results.table(("Filter", "Particles", "Median OMAT", "ms per step"), rows))
    figure = Figure((8, 4.5), layout="constrained")
    axes = figure.subplots()
    for colour, family in zip(COLOURS, dict.fromkeys(name for name, _ in found), strict=False):
        points = {size: (1e3 * seconds, error) for (name, size), (error, seconds) in found.items() if name == family}
        axes.loglog(*zip(*points.values(), strict=True), "o-", color=colour, label=family)
        for index, (size, point) in enumerate(points.items()):
            axes.annotate(
                size,
                point,
                (0, -14 if family == "kviff" and index != 1 else 7),
                textcoords="offset points",
                ha="right" if "," in size and family == "kviff" else "center",
                fontsize=9,
            )
    axes.set(xlabel="ms per step", ylabel="median OMAT", title="multi_target: error against time, by particle count")
    axes.margins(0.12)
    tidy(axes)
    axes.legend(frameon=False)
    figure.savefig(arguments.plot, dpi=100)


if __name__ == "__main__":
    main()
