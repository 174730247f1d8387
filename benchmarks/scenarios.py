"""Records `kviff compare`'s errors for docs/results.md, with the strongest baseline and what the flow adds.

`kviff` runs with and without its flow every time. Other scenarios and baselines than those asked for keep the
figures that the results file has. Nothing here is timed.
"""

import argparse
import json
import multiprocessing
import os

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))  # A core for each worker.

import numpy as np
import results
from scipy import stats

from kviff_ros.evaluation.comparison import Comparison
from kviff_ros.evaluation.trial import COLUMNS, columns_of, run_trial
from kviff_ros.scenarios import SCENARIOS

OURS = ("kviff_no_flow", "kviff")
OTHERS = {"kalman": "Kalman", "yau_yau": "Yau-Yau", "pf_student_t": "Student-t PF"}  # They share one column.
ERRORS = ("Scenario", "Error", "Runs", "Other baseline", *(f"`{name}`" for name in COLUMNS if name not in OTHERS))
GAINS = ("Scenario", "Error", "Strongest baseline", "`kviff` over it", "Flow on over off", "95% interval")
Rows = dict[tuple[str, str], dict[str, str]]  # cells by heading, under their scenario and error


def kept(name: str, heading: tuple[str, ...]) -> Rows:
    tables = json.loads(results.FILE.read_text(encoding="utf-8")) if results.FILE.exists() else {}
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in tables.get(name, [])[2:]]
    return {(row[0], row[1]): dict(zip(heading, row, strict=True)) for row in rows}


def enter(name: str, summary: dict, errors: Rows, gains: Rows) -> None:
    filters = summary["filters"]
    for measure in (key for key in reversed(filters["kviff"]) if key != "ms_per_step"):
        key = (f"`{name}`", measure.upper() if len(measure) < 6 else measure.title())
        row = errors.setdefault(key, dict(zip(ERRORS, key, strict=False)))
        row["Runs"] = str(len(summary["seeds"]))
        for column, result in filters.items():
            cell = "{:#.3g} ({:#.3g}–{:#.3g})".format(result[measure]["value"], *result[measure]["quartiles"])
            row |= {"Other baseline": f"{OTHERS[column]} {cell}"} if column in OTHERS else {f"`{column}`": cell}

        rivals = {heading: row[heading].split(" (")[0].rpartition(" ") for heading in ERRORS[3:-2] if row.get(heading)}
        best = min(((float(value), label or heading) for heading, (label, _, value) in rivals.items()), default=None)
        against = (best[1], f"{filters['kviff'][measure]['value'] / best[0]:.2f}") if best else ("", "")
        off, on = (np.log(filters[column][measure]["runs"]) for column in OURS)
        mean, half = np.mean(on - off), stats.sem(on - off) * stats.t.ppf(0.975, len(on) - 1)
        flow = f"{np.exp(mean):.3f}", f"{np.exp(mean - half):.3f}–{np.exp(mean + half):.3f}"
        gains[key] = dict(zip(GAINS, (*key, *against, *flow), strict=True))


def main() -> None:
    baselines = [name for name in COLUMNS if name not in OURS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", help=f"any of {', '.join(SCENARIOS)} (default: all)")
    parser.add_argument("--columns", nargs="*", choices=baselines, default=baselines, help="baselines (default: all)")
    parser.add_argument("--runs", type=int, help="for a quick look; the default is each scenario's own number")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    if unknown := set(arguments.scenarios) - set(SCENARIOS):
        parser.error(f"unknown scenario {min(unknown)}")
    errors, gains = kept("scenarios", ERRORS), kept("scenarios-gains", GAINS)
    with multiprocessing.get_context("spawn").Pool(arguments.jobs) as pool:
        for name in arguments.scenarios or SCENARIOS:
            scenario = SCENARIOS[name]
            seeds = range(arguments.runs or scenario.runs)
            columns = [column for column in columns_of(scenario) if column in (*arguments.columns, *OURS)]
            jobs = {column: pool.starmap_async(run_trial, [(name, column, s) for s in seeds], 1) for column in columns}
            trials = {column: job.get() for column, job in jobs.items()}
            enter(name, Comparison(scenario, seeds, trials).summary(), errors, gains)
    for name, heading, rows in (("scenarios", ERRORS, errors), ("scenarios-gains", GAINS, gains)):
        ordered = sorted(rows.values(), key=lambda row: list(SCENARIOS).index(row["Scenario"].strip("`")))
        results.record(name, results.table(heading, ([row.get(cell, "") for cell in heading] for row in ordered)))


if __name__ == "__main__":
    main()
