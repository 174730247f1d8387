"""`kviff compare`: every filter on the scenarios."""

import argparse
import json
import os
from pathlib import Path
from typing import Any

from kviff_ros.cli.options import add_seed, whole_number
from kviff_ros.core.errors import InputError
from kviff_ros.scenarios import NAMES

SUMMARY = "Run every filter on the scenarios, and print a table of their errors."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenarios", metavar="SCENARIO", nargs="*", help=f"any of {', '.join(NAMES)} (default: all)")
    parser.add_argument(
        "--runs",
        metavar="N",
        type=whole_number(1, 100_000),
        help="runs per scenario (default: mostly 10; 20 for multi_target, 100 for acoustic, 3 for tags and home)",
    )
    add_seed(parser, "the first run's seed", 2**31)
    parser.add_argument("--jobs", metavar="N", type=whole_number(1, 256), help="processes (default: one per core)")
    parser.add_argument("--json", action="store_true", help="print JSON, with every run's error, instead of the table")
    parser.add_argument("--out", metavar="DIR", type=Path, help="also write results.json and a picture per scenario")
    parser.epilog = (
        "A run's error is its mean over time. The table gives the median over the runs (the mean for acoustic, as "
        "published) and their quartiles. All scenarios take about a quarter of an hour on two cores. "
        "Example: kviff compare multi_target --runs 3 --out comparison"
    )


def run(arguments: argparse.Namespace) -> None:
    for name in arguments.scenarios:
        if name not in NAMES:
            raise InputError(f"unknown scenario {name!r}; choose from {', '.join(NAMES)}")
    if arguments.out:
        arguments.out.mkdir(parents=True, exist_ok=True)

    from tqdm import tqdm

    from kviff_ros.evaluation.comparison import compare
    from kviff_ros.evaluation.trial import columns_of, true_positions
    from kviff_ros.io.output import replacing
    from kviff_ros.plots.comparison import draw_comparison
    from kviff_ros.scenarios import SCENARIOS

    chosen = [SCENARIOS[name] for name in dict.fromkeys(arguments.scenarios or NAMES)]
    plan = [(one, range(arguments.seed, arguments.seed + (arguments.runs or one.runs))) for one in chosen]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    results: dict[str, Any] = {}
    total = sum(len(columns_of(scenario)) * len(seeds) for scenario, seeds in plan)
    with tqdm(total=total, unit="run", disable=None, leave=False) as bar:
        for comparison in compare(plan, arguments.jobs or cores, bar.update):
            scenario, trials = comparison.scenario, comparison.trials
            results[scenario.name] = comparison.summary()
            if not arguments.json:
                bar.write(table(scenario.name, results[scenario.name]))
            if arguments.out:
                errors = {column: comparison.over_time(column) for column in trials}
                paths = {column: trials[column][0].positions for column in trials}
                first = scenario.simulate(comparison.seeds[0])
                title, truth = f"{scenario.name}: {scenario.summary}", true_positions(first)
                label = f"{scenario.score.upper()}, {scenario.average} of {len(comparison.seeds)} runs"
                figure = draw_comparison(title, label, scenario.unit, errors, paths, truth, first.plan)
                with replacing(arguments.out / f"{scenario.name}.png") as path:
                    figure.savefig(path, dpi=90)
                with replacing(arguments.out / "results.json") as path:
                    path.write_text(json.dumps(results, indent=1) + "\n")
    if arguments.json:
        print(json.dumps(results, indent=1))


def table(name: str, summary: dict[str, Any]) -> str:
    measures = [measure for measure in ("gospa", "omat", "l2", "distance") if measure in summary["filters"]["kviff"]]
    lines = [
        f"{name}: {summary['average']} of {len(summary['seeds'])} runs [quartiles]",
        f"  {'filter':<15}" + "".join(f"{measure.upper():<29}" for measure in measures) + "ms/step",
    ]
    for column, result in summary["filters"].items():
        cells = ["{:<#9.4g}[{:#.3g}, {:#.3g}]".format(result[m]["value"], *result[m]["quartiles"]) for m in measures]
        lines.append(f"  {column:<15}" + "".join(f"{cell:<29}" for cell in cells) + f"{result['ms_per_step']:7.2f}")
    return "\n".join(lines) + "\n"
