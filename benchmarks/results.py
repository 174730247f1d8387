"""The one file in which the benchmarks keep their tables. `make docs` fills the manual from it."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path

FILE = Path(__file__).with_name("results.json")


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Markdown."""
    first, *others = ("| " + " | ".join(map(str, row)) + " |" for row in (heading, *rows))
    return "\n".join([first, "|---" * len(heading) + "|", *others])


def record(name: str, markdown: str) -> None:
    """Print a table, and keep it for the manual's block `<!-- results NAME -->`."""
    print(markdown + "\n", flush=True)
    kept = json.loads(FILE.read_text(encoding="utf-8")) if FILE.exists() else {}
    kept[name] = markdown.strip().splitlines()
    FILE.write_text(json.dumps(kept, indent=1, ensure_ascii=False, sort_keys=True) + "\n", encoding="utf-8")
