"""The one file in which the benchmarks keep their tables. `make docs` fills the manual from it."""

import fcntl
import json
from collections.abc import Iterable, Sequence
from pathlib import Path

FILE = Path(__file__).with_name("results.json")


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Markdown."""
    first, *others = ("| " + " | ".join(map(str, row)) + " |" for row in (heading, *rows))
    return "\n".join([first, "|---" * len(heading) + "|", *others])


def figure(value: float) -> str:
    return f"{value:.2f}" if value < 10 else f"{value:.1f}" if value < 100 else f"{value:.0f}"


def record(name: str, markdown: str, keep: bool = True) -> None:
    """Print a table, and keep it for the manual's block `<!-- results NAME -->`."""
    print(markdown + "\n", flush=True)
    if not keep:
        return
    with FILE.open("a+", encoding="utf-8") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # Benchmarks of accuracy may run side by side.
        file.seek(0)
        kept = json.loads(file.read() or "{}") | {name: markdown.strip().splitlines()}
        file.truncate(0)
        file.write(json.dumps(kept, indent=1, ensure_ascii=False, sort_keys=True) + "\n")
