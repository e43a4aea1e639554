"""Run generated programs against the model, also through your own middleware or observer."""

from __future__ import annotations

import argparse
import secrets

from .arguments import count, seconds
from .status import Problem

_DEFAULT_FEATURES = "contexts,suspends"
_MAKER = "or a class or function that makes one for each program"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seconds",
        type=seconds,
        metavar="TIME",
        help="how long to search (default: 30, or no limit with --programs)",
    )
    parser.add_argument("--programs", type=count, metavar="N", help="stop after so many programs")
    parser.add_argument(
        "--seed", type=int, metavar="N", help="picks the programs (default: a new seed each time)"
    )
    parser.add_argument(
        "--middleware",
        action="append",
        default=[],
        metavar="MODULE:NAME",
        help=f"an `async def middleware(pc)`, {_MAKER}",
    )
    parser.add_argument(
        "--observer",
        action="append",
        default=[],
        metavar="MODULE:NAME",
        help=f"a `def observer(fact)`, {_MAKER}; may be repeated",
    )
    parser.add_argument(
        "--options",
        metavar="MODULE:NAME",
        help=f"a dict of keywords for the interpreter, such as extra_kwargs, {_MAKER}",
    )
    parser.add_argument(
        "--features",
        default=_DEFAULT_FEATURES,
        metavar="LIST",
        help="keywords of amrita_trio.testing.programs(), as in events,size=30; or all, or none "
        "(default: %(default)s). The report lists those that were left out",
    )
    parser.add_argument(
        "--timeout",
        type=seconds,
        metavar="TIME",
        help="the real time after which one program counts as hanging (default: 5)",
    )
    parser.epilog = (
        "What your code prints is discarded. Exit status: 0 all passed, 1 a program failed, "
        "2 a mistake in the command or a missing extra, 6 no program was tried, 130 Ctrl-C."
    )


def run(options: argparse.Namespace) -> int:
    if len(options.middleware) > 1:
        raise Problem("an interpreter has one middleware; give one that calls the others")
    if options.timeout == 0:
        raise Problem("no program could end within a --timeout of 0; give it more time")
    if options.seed is None:
        options.seed = secrets.randbelow(1_000_000)
    try:
        import hypothesis  # noqa: F401, PLC0415 - an extra
    except ImportError as error:
        raise Problem('this needs the testing extra: pip install "amrita-trio[testing]"') from error
    from .fuzz_session import FuzzSession  # noqa: PLC0415 - it needs that extra

    return FuzzSession(options).run()
