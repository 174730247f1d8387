"""Speed as ratios within one run, on one thread. Name some parts to run only those. Prints a Markdown table."""

import argparse
import os
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from measure import follow, kviff, medians, side_by_side

from kviff_ros.filters.updates.kernel import attention_sum, kernel_sum
from kviff_ros.scenarios import SCENARIOS, multi_target
from kviff_ros.scenarios.worlds import grid, target_run, trajectory

RUNS = [SCENARIOS["multi_target"].simulate(seed) for seed in range(5)]


def row(measure: str, result: str) -> None:
    print(f"| {measure} | {result} |", flush=True)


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
    cloud = 0.1 * torch.randn(500, 8)
    weights, rounds = (-1e3 * cloud.square().sum(1)).softmax(0), []
    for run in RUNS:
        slow = side_by_side({"plain": partial(transcription, 0.3 * cloud, cloud, weights)}, 1)["plain"]
        rounds.append(
            [slow, follow(kviff(run, 0, filter__method="kviff_paper"), run)[1], follow(kviff(run, 0), run)[1]]
        )
    slow, printed, default = np.median(rounds, axis=0)
    row(
        "A whole `kviff_paper` step against the transcription",
        f"{slow / printed:.0f} × ({1e3 * printed:.1f} ms against {slow:.2f} s)",
    )
    row("A whole default step against the transcription", f"{slow / default:.0f} × ({1e3 * default:.1f} ms)")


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
    pairs = [[follow(kviff(run, seed), run) for run in (RUNS[seed], crowd(seed))] for seed in range(5)]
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
    """The targets walk one run forwards and backwards, 100,000 updates in all."""
    step, lap, sizes = kviff(RUNS[0], 0, filter__particles=50), RUNS[0].readings + RUNS[0].readings[-2:0:-1], []
    for update in range(100_000):
        step(replace(lap[update % len(lap)], time=0.1 * update))
        if update in (999, 99_999):
            with open("/proc/self/statm") as status:
                sizes.append(int(status.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6)
    row("Resident memory after 1,000 and 100,000 updates (50 particles)", "{:.0f} MB and {:.0f} MB".format(*sizes))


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


if __name__ == "__main__":
    parts = {part.__name__: part for part in (paper, kernel, particles, targets, neighbour, memory, gpu)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    torch.set_num_threads(1)
    print("| Measure | Result |\n|---|---|")
    for name in parser.parse_args().parts or parts:
        parts[name]()
