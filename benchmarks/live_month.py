"""Thirty simulated days of the `home` scenario through one Tracker: is the last day as accurate as the first?

    python benchmarks/live_month.py    # About 10 CPU-minutes.

Only every `--every`th report of each receiver is used, on all days alike. The tags lie in other places on the last day
than on the first, so a new tracker is scored on the last day's readings too.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from itertools import groupby

import numpy as np
import results
from tqdm import tqdm

from kviff_ros import Readings, Tracker
from kviff_ros.evaluation.scores import CHI2_95
from kviff_ros.scenarios import home
from kviff_ros.scenarios.scenario import Run

DAY = 86_400


def thinned(run: Run, every: int) -> Iterator[Readings]:
    reports: Counter[str] = Counter()
    for readings in run.readings:
        reports[readings.ids[0]] += 1
        if reports[readings.ids[0]] % every == 0:
            yield readings


def new_tracker(run: Run) -> Tracker:
    tracker = Tracker(run.parameters.updated({"filter.device": "cpu"}))
    tracker.set_floor(run.plan)
    return tracker


def scored_day(name: str, tracker: Tracker, day: list[Readings], run: Run) -> list[object]:
    """Only the household's tags are scored, and only while they are in the house."""
    targets = [target for readings in day for estimate in tracker.feed(readings) for target in estimate.targets]
    targets = [target for target in targets if target.name in run.truth]
    truth = np.empty((len(targets), 2))
    for tag, path in run.truth.items():
        rows = [row for row, target in enumerate(targets) if target.name == tag]
        truth[rows] = path.at(np.array([targets[row].time for row in rows]))
    inside = (truth >= 0).all(axis=1)
    errors = (np.array([target.position for target in targets]) - truth)[inside]
    precisions = np.linalg.pinv(np.array([target.covariance for target in targets])[inside])
    held = np.einsum("ki,kij,kj->k", errors, precisions, errors) <= CHI2_95
    median, tail = np.percentile(np.linalg.norm(errors, axis=1), (50, 90))
    return [name, f"{median:.2f} m", f"{tail:.2f} m", f"{held.mean():.0%}", len(tracker.status().faulty)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", type=int, default=30, choices=range(2, 31), metavar="2..30")
    parser.add_argument("--every", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    run = home.SCENARIO.simulate(arguments.seed, arguments.days * DAY)
    tracker = new_tracker(run)
    rows = []
    days = groupby(thinned(run, arguments.every), lambda readings: min(int(readings.time // DAY) + 1, arguments.days))
    for number, reports in tqdm(days, total=arguments.days, unit="day", disable=None):
        day = list(reports)
        if number in (1, arguments.days):
            rows.append(scored_day(f"Day {number}", tracker, day, run))
        else:
            for readings in day:
                tracker.feed(readings)
    rows.append(scored_day(f"Day {number}, by a new tracker", new_tracker(run), day, run))
    heading = ["", "Median error", "90% of errors within", "In the 95% ellipse", "Receivers blamed"]
    setting = f"Seed {arguments.seed}, with one in {arguments.every} of each receiver's reports."
    results.record("live_month", f"{setting}\n\n{results.table(heading, rows)}")


if __name__ == "__main__":
    main()
