"""Speed as ratios within one run, on one thread. Name some parts to run only those. A whole run records its tables."""

import argparse
import os
import subprocess
import sys
import time
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import results
import torch
from measure import follow, kviff, medians, side_by_side
from rivals import stone_soup

from kviff_ros.accel import dispatch
from kviff_ros.filters.updates.kernel import attention_sum, kernel_sum
from kviff_ros.filters.updates.paper import paper_flow
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.scenarios import SCENARIOS, multi_target
from kviff_ros.scenarios.scenario import grid, target_run, trajectory

RUNS = [SCENARIOS["multi_target"].simulate(seed) for seed in range(5)]
ROWS: list[tuple[str, str]] = []


def row(measure: str, result: str) -> None:
    ROWS.append((measure, result))
    print(f"{measure}: {result}", flush=True)


def transcription(start: torch.Tensor, predicted: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    """Algorithm 1's inner loop with broadcasting, in torch's default float32: ε = 5e-5, Ns = 200, h = 10."""
    x = start
    for _ in range(200):
        to_sample, to_others = predicted[None] - x[:, None], x[None] - x[:, None]
        attraction = weights * torch.exp(-(to_sample**2).sum(-1) / 10)
        repulsion = torch.exp(-(to_others**2).sum(-1) / 10) / len(x)
        x = x + 5e-5 * 2 / 10 * ((attraction[..., None] * to_sample).sum(1) - (repulsion[..., None] * to_others).sum(1))
    return x


def paper() -> None:
    """Like with like: both make the same 200 steps from the same particles, and must end in the same place."""
    for width, name in ((0.1, "as narrow as on `multi_target`"), (1.0, "as wide as the kernel")):
        cloud = width * torch.randn(500, 8, dtype=torch.float64)
        given = (0.3 * cloud, cloud, (-10 / width**2 * cloud.square().sum(1)).softmax(0))
        started = time.perf_counter()
        plain = transcription(*(part.float() for part in given))
        slow, ours = time.perf_counter() - started, partial(paper_flow, *given, 5e-5, 200, 10.0)
        fast = side_by_side({"": ours}, 5)[""]
        assert (ours() - plain).norm() < 0.1 * (plain - given[0]).norm()
        row(f"The paper's flow against its transcription, a cloud {name}", f"{slow / fast:.0f} × as fast")


def step() -> None:
    makers = {"ours": kviff, "theirs": lambda run, seed: stone_soup("EnKF", 500, seed)}
    ours, theirs = medians(makers, RUNS).values()
    row(
        "A default step against one of Stone Soup's EnKF, 500 members each",
        f"{ours[1] / theirs[1]:.2f} × the time, OMAT {ours[0]:.4f} against {theirs[0]:.4f}",
    )


def floor() -> None:
    """An open floor, so that both follow the same tracks. The look-ups cost the same on any plan."""
    plan = FloorPlan(np.zeros((400, 400), np.int8), 0.05, (-10.0, -10.0, 0.0))
    without, with_plan = medians({"": kviff, "plan": partial(kviff, plan=plan)}, RUNS).values()
    row("With a floor plan", f"{with_plan[1] / without[1]:.2f} × the time")


def products(points: torch.Tensor, sources: torch.Tensor, weights: torch.Tensor) -> tuple:
    """The kernel sum by matrix products, in place where torch allows."""
    terms = torch.baddbmm(-0.5 * sources.square().sum(-1)[:, None], points, sources.mT)
    terms = terms.sub_(0.5 * points.square().sum(-1, keepdim=True)).exp_()
    sums = terms @ torch.cat([weights[..., None] * sources, weights[..., None], weights.abs()[..., None]], -1)
    return sums[..., :-2] - sums[..., -2:-1] * points, sums[..., -1:]


def keops(points: torch.Tensor, sources: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    from pykeops.torch import LazyTensor

    terms = (-((LazyTensor(points[0, :, None]) - LazyTensor(sources[0, None])) ** 2).sum(-1) / 2).exp()
    return terms @ torch.cat([weights[0, :, None] * sources[0], weights.T, weights.abs().T], -1)


def kernel() -> None:
    rivals = {"matrix products": products, "attention": attention_sum}
    try:
        keops(torch.ones(1, 2, 2), torch.ones(1, 2, 2), torch.ones(1, 2))
        rivals["PyKeOps"] = keops
    except Exception as error:
        print(f"Without PyKeOps: {error}", file=sys.stderr)
    for d in (2, 8, 16):
        given = (torch.randn(1, 500, d) / d**0.5, torch.randn(1, 1000, d) / d**0.5, torch.rand(1, 1000))
        seconds = side_by_side({name: partial(f, *given) for name, f in {"ours": kernel_sum, **rivals}.items()}, 200)
        ratios = ", ".join(f"{seconds[name] / seconds['ours']:.1f} × {name}" for name in rivals)
        row(f"The kernel sum, d = {d} ({2e3 * seconds['ours']:.2f} ns a pair)", ratios)


def particles() -> None:
    runs = [SCENARIOS["multi_target"].simulate(seed, 50) for seed in range(3)]
    few, many = medians({n: partial(kviff, filter__particles=n) for n in (2000, 20_000)}, runs).values()
    row("20,000 particles against 2,000", f"{many[1] / few[1]:.1f} × the time, OMAT {many[0]:.4f} against {few[0]:.4f}")


def crowd(seed: int):
    """64 targets, anywhere among 400 sensors at the paper's spacing, with its flow and noise."""
    random, sensors = np.random.default_rng(seed), grid(np.arange(-19.0, 20.0, 2.0))
    start = random.uniform(-18, 18, (64, 2))
    targets = trajectory(start, lambda now: multi_target.step(random, now), 50)
    told = multi_target.TOLD | {"targets.count": 64, "targets.initial_state": start.ravel()}
    return target_run(told, sensors, targets, multi_target.heard(random, targets, sensors))


def targets() -> None:
    pairs = [[follow(kviff(run, seed), run) for run in (RUNS[seed], crowd(seed))] for seed in range(3)]
    few, many = np.median(pairs, axis=0)
    row("64 targets and 400 sensors against 4 and 25", f"{many[1] / few[1]:.1f} × the time, OMAT {many[0]:.4f}")


def neighbour() -> None:
    alone = medians({"": kviff}, RUNS)[""][1]
    spin = [sys.executable, "-c", "import time\nend = time.time() + 120\nwhile time.time() < end: pass"]
    busy = [subprocess.Popen(spin) for _ in os.sched_getaffinity(0)]
    try:
        crowded = medians({"": kviff}, RUNS)[""][1]
    finally:
        for process in busy:
            process.kill()
            process.wait()
    row("With a busy process on every core", f"{crowded / alone:.1f} × the time")


def memory() -> None:
    """The targets walk one run forwards and backwards, 20,000 updates in all."""
    step, lap, sizes = kviff(RUNS[0], 0, filter__particles=50), RUNS[0].readings + RUNS[0].readings[-2:0:-1], []
    for update in range(20_000):
        step(replace(lap[update % len(lap)], time=0.1 * update))
        if update in (999, 19_999):
            with open("/proc/self/statm") as status:
                sizes.append(int(status.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6)
    row("Resident memory after 1,000 and 20,000 updates (50 particles)", "{:.0f} MB and {:.0f} MB".format(*sizes))


def gpu() -> None:
    if not torch.cuda.is_available():
        return row("GPU against CPU", "not measured: no CUDA device")
    for n in (500, 20_000):
        makers = {device: partial(kviff, filter__particles=n, filter__device=device) for device in ("cpu", "cuda")}
        cpu, cuda = medians(makers, RUNS).values()
        row(
            f"GPU against CPU, {n} particles",
            f"{cpu[1] / cuda[1]:.1f} × as fast, OMAT {cuda[0]:.4f} against {cpu[0]:.4f}",
        )


def twins() -> str:
    """Each compiled loop against its torch form, on the calls that real updates make."""
    calls, run_loop = defaultdict(list), dispatch.run_loop

    def noting(name, arguments):
        calls[name].append([one.clone() if torch.is_tensor(one) else one for one in arguments])
        return run_loop(name, arguments)

    with patch.object(dispatch, "run_loop", noting):
        follow(kviff(RUNS[0], 0), RUNS[0])
        kviff(RUNS[0], 0, filter__method="kviff_paper")(RUNS[0].readings[0])

    def replay(function, made):
        return lambda: [function(arguments) for arguments in made]

    rows = []
    for name, made in sorted(calls.items()):
        forms = {"loop": partial(run_loop, name), "torch": lambda given, name=name: dispatch.torch_forms[name](*given)}
        with torch.inference_mode():
            loop, plain = side_by_side({form: replay(f, made[-100:]) for form, f in forms.items()}, 5).values()
        verdict = "" if plain > 1.2 * loop else " (no longer worth its code)"
        rows.append((f"`{name}`", f"{1e6 * loop / len(made[-100:]):.0f}", f"{plain / loop:.1f} ×{verdict}"))
    return results.table(("Loop", "µs a call", "Its torch form takes"), rows)


def counts() -> str:
    """What a GPU would be asked to do in a step, after the first three."""
    sys.path.append(str(Path(__file__).parents[1] / "test"))
    from operator_counts import counted

    steps = []
    with patch.object(dispatch, "UNAVAILABLE", "switched off to count"):
        for seed, run in enumerate(RUNS[:3]):
            update = kviff(run, seed)
            for number, readings in enumerate(run.readings):
                with counted() as c:
                    update(readings)
                share = 100 * c.double_elements / c.elements
                steps += [(c.operators - c.views, c.views, c.read_backs, c.uploads, share)] * (number >= 3)
    names = (
        "Operators that compute",
        "Views, which launch nothing",
        "Read-backs",
        "Uploads",
        "% of results in float64",
    )
    columns = (np.median(steps, 0), np.percentile(steps, 95, 0), np.mean(steps, 0), np.max(steps, 0))
    rows = [
        (name, *(f"{value:.4g}" for value in np.round(values, 1)))
        for name, *values in zip(names, *columns, strict=True)
    ]
    return results.table(("In a step", "Median", "95th percentile", "Mean", "Most"), rows)


if __name__ == "__main__":
    ratios = {part.__name__: part for part in (paper, step, floor, kernel, particles, targets, neighbour, memory, gpu)}
    tables = {part.__name__: part for part in (twins, counts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join([*ratios, *tables]))
    chosen = parser.parse_args().parts or [*ratios, *tables]
    torch.set_num_threads(1)
    for name in chosen:
        if name in tables:
            results.record(name, tables[name]())
        else:
            ratios[name]()
    if set(chosen) >= set(ratios):
        results.record("speed", results.table(("Measure", "Result"), ROWS))
