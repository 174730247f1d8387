"""`kviff` beside the simple methods on a folder of real sites: the tables of docs/recordings.md.

python benchmarks/league.py SITES [--only NAME ...] [--filters]
python benchmarks/league.py --office DATA --summed DATA
"""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import league_data
import numpy as np
import results
from simple_methods import NEEDS_TRUTH, least_errors
from sites import FILTERS, Failed, Score, Site

KVIFF = "`kviff`"
CALIBRATIONS = {True: "With truth", False: "With none"}


@dataclass
class Entry:
    """One site under one calibration, against the best simple method that needs no more than that calibration had."""

    site: str
    with_truth: bool
    by_room: bool
    rival: str
    rival_error: float
    scores: dict[str, Score] = field(default_factory=dict)
    seconds: float = np.nan
    failure: str = ""

    @property
    def ratio(self) -> float:
        return self.scores[KVIFF].error / self.rival_error

    def shown(self, error: float) -> str:
        return f"{error:.1%} wrong rooms" if self.by_room else results.figure(error)

    def cell(self, method: str) -> str:
        if method not in self.scores:
            return "Failed"
        score = self.scores[method]
        return self.shown(score.error) + ("" if score.coverage is None else f" ({score.coverage:.0%})")

    def row(self) -> list[str]:
        cells = [f"`{self.site}`", CALIBRATIONS[self.with_truth], f"{self.rival} {self.shown(self.rival_error)}"]
        if KVIFF not in self.scores:
            return [*cells, "Failed", "", "", ""]
        floors = self.scores[KVIFF].floors
        ratio = "" if self.by_room else f"{self.ratio:.2f}"
        return [*cells, self.cell(KVIFF), ratio, "" if floors is None else f"{floors:.0%}", f"{self.seconds:.0f}"]


def entries_of(folder: Path, methods: tuple[str, ...] = (KVIFF,)) -> list[Entry]:
    site = Site(folder)
    simple = least_errors(site)
    entries = []
    for with_truth in filter(site.can_calibrate, CALIBRATIONS):
        rival = min((method for method in simple if with_truth or method != NEEDS_TRUTH), key=simple.get)
        entry = Entry(site.name, with_truth, site.by_room, rival, simple[rival])
        entries.append(entry)
        with tempfile.TemporaryDirectory() as scratch:
            parameters = Path(scratch) / "params.yaml"
            try:
                started = time.process_time()
                site.calibrate(with_truth, parameters)
                entry.seconds = time.process_time() - started
                for method in methods:
                    entry.scores[method] = site.track(parameters, *FILTERS[method])
            except Failed as failure:
                entry.failure = str(failure)
    return entries


def summary(entries: list[Entry]) -> str:
    """For the README. A row that failed counts as one in which `kviff` is not ahead."""
    ran = [entry for entry in entries if KVIFF in entry.scores]
    ahead = sum(entry.scores[KVIFF].error < entry.rival_error for entry in ran)
    sites = len({entry.site for entry in entries})
    lines = [f"On {sites} real sites, `kviff` is ahead of the best simple method in {ahead} rows of {len(entries)}."]
    if len(ran) < len(entries):
        lines.append(f"It fails to run in {len(entries) - len(ran)}.")
    by_place = [entry for entry in ran if not entry.by_room]
    for with_truth, opening in ((True, "Calibrated with true positions"), (False, "Calibrated with none")):
        if ratios := [entry.ratio for entry in by_place if entry.with_truth == with_truth]:
            typical = np.exp(np.log(ratios).mean())
            lines.append(
                f"{opening}, its error is {typical:.2f} times that method's as a geometric mean, "
                f"and {max(ratios):.2f} times at worst."
            )
    if shares := [entry.scores[KVIFF].coverage for entry in by_place]:
        lines.append(f"Its 95% ellipses hold the truth {min(shares):.0%} to {max(shares):.0%} of the time, by row.")
    return "\n".join(lines)


def tables(entries: list[Entry], methods: tuple[str, ...]) -> dict[str, str]:
    heading = ("Site", "Calibrated", "Best simple method", KVIFF, "Ratio", "Right floor", "Calibration, CPU s")
    made = {"league": results.table(heading, [entry.row() for entry in entries]), "league_summary": summary(entries)}
    if len(methods) > 1:
        rows = [[*entry.row()[:2], *map(entry.cell, methods)] for entry in entries]
        made["league_filters"] = results.table((*heading[:2], *methods), rows)
    return made


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sites", metavar="SITES", type=Path, nargs="?", help="a folder with a folder for each site")
    parser.add_argument("--only", metavar="NAME", nargs="+", help="these sites; the tables are printed but not kept")
    parser.add_argument("--filters", action="store_true", help="also track with the flow off, with pf and with enkf")
    parser.add_argument("--office", metavar="DATA", type=Path, help="the office with and without plan and smoothing")
    parser.add_argument("--summed", metavar="DATA", type=Path, help="transmitters whose powers add up, and counting")
    parser.add_argument("--jobs", metavar="N", type=int, default=2, help="processes (default: 2)")
    arguments = parser.parse_args()
    folders = sorted(file.parent for file in arguments.sites.glob("*/site.json")) if arguments.sites else []
    if unknown := set(arguments.only or ()) - {folder.name for folder in folders}:
        parser.error(f"there is no site {min(unknown)}")
    if not folders and (arguments.sites or not (arguments.office or arguments.summed)):
        parser.error("SITES must hold a folder with a site.json")
    folders = [folder for folder in folders if not arguments.only or folder.name in arguments.only]
    methods = tuple(FILTERS) if arguments.filters else (KVIFF,)
    with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
        entries = []
        for done in pool.map(entries_of, folders, [methods] * len(folders)):
            entries += done
            for entry in done:
                print(*entry.row(), entry.failure, sep="  ", flush=True)
        for name, table in tables(entries, methods).items() if entries else ():
            results.record(name, table, keep=not arguments.only)
        if arguments.office:
            results.record("league_office", league_data.office(arguments.office / "ble", methods, pool.map))
        if arguments.summed:
            results.record("league_summed", league_data.summed(arguments.summed / "powder", pool.map))


if __name__ == "__main__":
    main()
