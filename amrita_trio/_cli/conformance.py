"""Check amrita_trio, or another implementation, against AmritaSense's documentation."""

from __future__ import annotations

import argparse
import importlib
import os

from .status import Problem


def configure(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument(
        "--reference", action="store_true", help="also check amrita-sense 0.3.2 and 1.1.3"
    )
    choice.add_argument(
        "--backend",
        metavar="MODULE:CLASS",
        help="check the library that this class names; it is a subclass of TrioBackend or "
        "AsyncioBackend, from amrita_trio.conformance.adapter",
    )
    parser.add_argument("-v", "--verbose", action="store_true", help="show tracebacks")
    parser.epilog = (
        "Exit status: 0 all is as on record, or your back end keeps every claim; 1 it is not so; "
        "2 a back end cannot be loaded, or a reference is not installed."
    )


def run(options: argparse.Namespace) -> int:
    if not hasattr(os, "fork"):
        raise Problem("each claim runs in a fork, which this system lacks; on Windows, use WSL")
    # The suite imports asyncio, so no other subcommand should load it. It is imported by name
    # because a type checker cannot find it in a checkout.
    command = importlib.import_module("amrita_trio.conformance.command")
    return int(command.run(options))
