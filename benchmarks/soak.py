"""`kviff live` with 1,000 tags, while its broker is restarted and each of its nodes is killed or stopped in turn.

    python benchmarks/soak.py    # 30 minutes.

Every 5 s, each tag is reported by its six nearest receivers. Such a round is lost if no estimate answers it on the
broker. One tag in a hundred leaves for good, so that true "away" messages are counted beside the false ones.
"""

import argparse
import itertools
import json
import os
import signal
import time
from collections import defaultdict
from contextlib import suppress
from urllib.request import ProxyHandler, build_opener

import numpy as np
import results
from live import LiveCommand, live_command, machine, megabytes
from tqdm import tqdm

PERIOD = 5.0
NEAREST = 6
TIMEOUT = 30.0  # `targets.timeout`. It is shorter than the longest outage, which must not make the tags leave.
SENSORS = np.array([(x, y) for x in range(0, 61, 15) for y in range(0, 61, 15)], float)
FAULTS = {
    "Broker restarted": ("broker", 2.0),
    "Bridge killed": ("mqtt", signal.SIGKILL),
    "Tracker killed": ("tracker", signal.SIGKILL),
    "Page killed": ("web", signal.SIGKILL),
    "Broker down for 40 s": ("broker", 40.0),
    "Tracker hung": ("tracker", signal.SIGSTOP),
    "Command killed, and run again": ("command", signal.SIGKILL),
}


class Soak:
    """The receivers and whoever reads the estimates. Half of the tags rest, and the others walk in circles."""

    def __init__(self, live: LiveCommand, tags: int, seed: int) -> None:
        self.live = live
        self.random = np.random.default_rng(seed)
        self.centres = self.random.uniform(8, 52, (tags, 2))
        self.phases = self.random.uniform(0, 2 * np.pi, tags)
        self.leavers = tags // 100  # The first so many.
        self.have_left = False
        self.started = time.time()
        self.turn = 0
        self.last_round = np.zeros(tags)
        self.answered = np.zeros(tags)  # The time of the newest reading in each tag's newest estimate.
        self.lost = 0
        self.false_away = 0
        self.truly_away: set[int] = set()
        self.errors: list[float] = []
        live.client.paho.on_message = self.on_message

    def place(self, tag: int, now: float) -> np.ndarray:
        angle = self.phases[tag] + (tag % 2) * (now - self.started) / 8
        return self.centres[tag] + 5 * np.array([np.cos(angle), np.sin(angle)])

    def play(self, seconds: float, done=lambda: False) -> float | None:
        """Send the rounds that fall due. Returns the seconds until `done`, if that came in time."""
        began, tags = time.time(), len(self.centres)
        while (now := time.time()) < began + seconds:
            while self.started + self.turn * PERIOD / tags <= now:
                tag = self.turn % tags
                self.turn += 1
                if not (self.have_left and tag < self.leavers):
                    self.report(tag, now)
            if done():
                return now - began
            time.sleep(0.05)
        return None

    def report(self, tag: int, now: float) -> None:
        self.lost += NEAREST * (self.answered[tag] < self.last_round[tag])
        self.last_round[tag] = now
        distances = np.linalg.norm(SENSORS - self.place(tag, now), axis=1)
        for sensor in np.argsort(distances)[:NEAREST]:
            self.live.send(f"tag{tag}", sensor, -59 - 22 * np.log10(distances[sensor] + 0.5) + self.random.normal(0, 3))

    def on_message(self, _client, _data, message) -> None:
        if message.topic == "kviff/status":
            return
        estimate = json.loads(message.payload)
        tag = int(estimate["tag"].removeprefix("tag"))
        if estimate["present"]:
            self.answered[tag] = estimate["time"]
            self.errors.append(np.hypot(*self.place(tag, estimate["time"]) - (estimate["x"], estimate["y"])))
        elif self.have_left and tag < self.leavers:
            self.truly_away.add(tag)
        else:
            self.false_away += 1

    def back_since(self, moment: float) -> bool:
        return bool((self.answered[self.leavers :] > moment).all())

    def page_answers(self) -> bool:
        with suppress(OSError), build_opener(ProxyHandler({})).open(self.live.url + "state.json?0", timeout=1) as page:
            return json.load(page)["count"] >= len(self.centres) - self.leavers
        return False

    def inject(self, victim: str, how: float, seconds: float) -> tuple[float | None, int]:
        """Returns the seconds until every tag is tracked again, and the readings lost within `seconds`."""
        ends, lost = time.time() + seconds, self.lost
        if victim == "broker":
            self.live.broker.stop()
            self.play(how)
            self.live.broker.start()
        else:
            os.kill(self.live.processes()[victim], how)
            if victim == "command":
                self.live.start()
        moment = time.time()
        back = self.play(ends - moment, self.page_answers if victim == "web" else lambda: self.back_since(moment))
        self.play(ends - time.time())
        return back, self.lost - lost

    def figures(self) -> tuple[str, str]:
        """The median error over two rounds, and each process's memory."""
        self.errors = []
        self.play(2 * PERIOD)
        sizes = (f"{name} {megabytes(pid):.0f}" for name, pid in sorted(self.live.processes().items()))
        return f"{np.median(self.errors):.1f} m" if self.errors else "no estimates", ", ".join(sizes)


def fault_row(name: str, outcomes: list[tuple[float | None, int]]) -> tuple[object, ...]:
    times = [seconds for seconds, _ in outcomes if seconds is not None]
    back = [f"{np.median(times):.0f} s, at most {max(times):.0f} s"] if times else []
    if missed := len(outcomes) - len(times):
        back.append(f"{missed} not before the next fault")
    return name, len(outcomes), "; ".join(back), f"{np.mean([lost for _, lost in outcomes]):,.0f}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--minutes", type=float, default=30.0)
    parser.add_argument("--tags", type=int, default=1000)
    parser.add_argument("--spacing", type=float, default=80.0, help="seconds from one fault to the next")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    outcomes = defaultdict(list)
    count = int(np.ceil(60 * arguments.minutes / arguments.spacing))

    with live_command(SENSORS, "--set", f"targets.timeout={TIMEOUT}") as live:
        soak = Soak(live, arguments.tags, arguments.seed)
        if soak.play(120, lambda: soak.back_since(0.0)) is None:
            raise SystemExit("the tags are not tracked")
        soak.play(2 * PERIOD)
        soak.lost = 0
        first = soak.figures()
        calm_loss = soak.lost
        soak.have_left = True
        for name in tqdm(itertools.islice(itertools.cycle(FAULTS), count), total=count, unit="fault", disable=None):
            outcomes[name].append(soak.inject(*FAULTS[name], arguments.spacing))
        last = soak.figures()
        minutes = (time.time() - soak.started) / 60

    heading = ("Fault", "Times", "Until all tags are back", "Readings lost each time")
    faults = results.table(heading, [fault_row(name, found) for name, found in outcomes.items()])
    totals = [
        ("Readings lost", f"{soak.lost:,} of {live.sent:,}; {calm_loss:,} in 10 s without a fault"),
        ('False "away" messages', soak.false_away),
        ("Tags that left, and were reported away", f"{len(soak.truly_away)} of {soak.leavers}"),
        ("Median error, at the start and the end", f"{first[0]}; {last[0]}"),
        ("Resident MB at the start", first[1]),
        ("Resident MB at the end", last[1]),
    ]
    setting = f"{arguments.tags:,} tags for {minutes:.0f} minutes on {machine()}."
    results.record("soak", f"{setting}\n\n{faults}\n\n{results.table(('In all', ''), totals)}")
    return int(soak.false_away > 0 or any(back is None for found in outcomes.values() for back, _ in found))


if __name__ == "__main__":
    raise SystemExit(main())
