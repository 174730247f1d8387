"""What the commands say on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from kviff_ros.core.faults import Faults


def say(message: str) -> None:
    """Print a line. Control characters, which a name in a file may hold, do not reach the terminal."""
    print("".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in message), file=sys.stderr)


def print_faults(faults: Faults) -> None:
    """Say once for each kind of fault how often it happened, with an example."""
    for kind, count in faults.counts.most_common():
        say(f"{kind} ({count}): {faults.messages[kind]}")


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Give a function to call with the items done and their total. It draws a bar if there is a terminal."""
    from tqdm import tqdm

    shape = "{desc} {percentage:3.0f}% |{bar}| {elapsed} < {remaining}"
    with tqdm(desc=label, total=1, bar_format=shape, leave=False, disable=None) as bar:

        def show(done: int, total: int) -> None:
            bar.total = max(total, done)
            bar.update(done - bar.n)

        yield show
