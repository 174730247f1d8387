"""What `kviff live --web` takes of a small computer, with no browser: the CPU time and memory of all its processes.

python benchmarks/live_cpu.py    # About 3 minutes.
"""

import time

import numpy as np
import results
from live import LiveCommand, cpu_seconds, live_command, machine, megabytes

SENSORS = np.array([(x, y) for x in (0, 4, 8, 12) for y in (0, 9)], float)
PLACES = np.array([(2, 3), (4, 7), (6, 2), (8, 6), (10, 4)], float)


def row(live: LiveCommand, name: str, seconds: float, heard: bool) -> list[str]:
    """If `heard`, each receiver reports each tag once a second, and no two reports come at the same moment."""
    random = np.random.default_rng(0)
    levels = -59 - 22 * np.log10(np.linalg.norm(PLACES[:, None] - SENSORS, axis=2))
    processes = live.processes()
    before = {node: cpu_seconds(pid) for node, pid in processes.items()}
    started = time.monotonic()
    for turn in range(round(seconds * levels.size)):
        sensor, tag = divmod(turn % levels.size, len(PLACES))
        if heard:
            live.send(f"tag{tag}", sensor, levels[tag, sensor] + random.normal(0, 3))
        time.sleep(max(started + (turn + 1) / levels.size - time.monotonic(), 0))
    shares = {node: (cpu_seconds(pid) - before[node]) / seconds for node, pid in processes.items()}
    parts = ", ".join(f"{node} {share:.1%}" for node, share in sorted(shares.items()))
    return [name, f"{sum(shares.values()):.1%} ({parts})", f"{sum(map(megabytes, processes.values())):.0f} MB"]


def main() -> None:
    with live_command(SENSORS) as live:
        # The node calibrates itself after 20, 60 and 140 s, and then ever more seldom, down to twice an hour.
        rows = [
            row(live, "Five tags at eight receivers, once a second: the first 80 s, with two calibrations", 80, True),
            row(live, "The same between calibrations", 50, True),
        ]
        row(live, "Settling", 5, False)
        rows.append(row(live, "No readings, after those", 30, False))
    results.record("live_cpu", results.table(["Load", f"Of a core, on {machine()}", "Resident memory"], rows))


if __name__ == "__main__":
    main()
