"""The `kviff` command."""

import argparse
import importlib
import keyword
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from kviff_ros.cli.console import say
from kviff_ros.core.errors import InputError

COMMANDS = ("demo", "setup", "import", "calibrate", "track", "live", "simulate", "compare", "doctor")


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds and cleans up as Ctrl-C does."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for a user's mistake, 1 for the program's, and 128 + N after signal N."""
    name = "kviff"
    try:
        with _termination_raised():
            arguments = _parser().parse_args(argv)
            name = f"kviff {arguments.command}"
            status = arguments.run(arguments) or 0
            sys.stdout.flush()
            return status
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except (InputError, OSError) as error:
        say(f"{name}: {error}")
        return 2
    except MemoryError:
        say(f"{name}: out of memory; filter.particles and the number of sensors set how much is needed")
        return 2
    except KeyboardInterrupt as interruption:
        say(f"{name}: interrupted")
        return 128 + _signal_of(interruption)
    except Exception as error:
        if os.environ.get("KVIFF_TRACEBACK"):
            raise
        cause = ": ".join([type(error).__name__, *str(error).splitlines()[:1]])
        say(
            f"{name}: a fault in the program ({cause:.200}); please report it with the output of `kviff doctor` "
            "and of this command under KVIFF_TRACEBACK=1"
        )
        return 1


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="kviff",
        description="Track moving sources and tags from sensors that report only amplitudes.",
        epilog="`kviff demo` shows it working. `kviff COMMAND --help` explains a command.",
        allow_abbrev=False,
    )
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(f"kviff_ros.cli.commands.{name}" + ("_" if keyword.iskeyword(name) else ""))
        # An abbreviation that works today would break when a flag is added.
        command = subparsers.add_parser(name, help=module.SUMMARY, description=module.SUMMARY, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _signal_of(interruption: KeyboardInterrupt) -> int:
    return signal.SIGTERM if isinstance(interruption, Terminated) else signal.SIGINT


@contextmanager
def _termination_raised() -> Iterator[None]:
    def terminate(*_: object) -> NoReturn:
        raise Terminated

    def raise_again(lost: "sys.UnraisableHookArgs") -> None:
        # Python drops an exception in a finaliser or in a callback from C, such as those of Numba's compiler.
        if isinstance(lost.exc_value, KeyboardInterrupt):
            threading.Timer(0.05, os.kill, (os.getpid(), _signal_of(lost.exc_value))).start()
        else:
            hook(lost)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, terminate)
    hook, sys.unraisablehook = sys.unraisablehook, raise_again
    try:
        yield
    finally:
        sys.unraisablehook = hook
        signal.signal(signal.SIGTERM, before)


if __name__ == "__main__":
    sys.exit(main())
