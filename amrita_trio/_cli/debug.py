"""Step through a workflow, at a prompt in the manner of pdb."""

from __future__ import annotations

import argparse
from contextlib import AsyncExitStack

import trio

from .loading import add_options_flag, load_with_module
from .status import ExitStatus


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "target",
        metavar="MODULE:NAME",
        help="a graph, a WorkflowInterpreter, a Workflow or a list of Workflows; or a function "
        "that gives one of these, or a context manager of one",
    )
    parser.add_argument("state", nargs="?", metavar="STATE", help="for a Workflow: JSON, or @FILE")
    parser.add_argument("--workflow", metavar="NAME", help="which one of a list")
    add_options_flag(parser)
    parser.add_argument(
        "-c",
        "--command",
        action="append",
        default=[],
        dest="commands",
        metavar="COMMAND",
        help="carry this out first, as if it were typed; may be repeated",
    )
    parser.epilog = (
        "Type `help` at the prompt. Exit status: 0 done, 1 the run was left at a panic or its "
        "clean-up failed, 2 a mistake in the command or in the graph."
    )


def run(options: argparse.Namespace) -> int:
    # No other subcommand should wait for these imports.
    from trio.testing import MockClock  # noqa: PLC0415

    from .debugging.prompt import Prompt  # noqa: PLC0415
    from .debugging.session import Session, run_session  # noqa: PLC0415
    from .debugging.target import interpreter_for  # noqa: PLC0415

    module, found = load_with_module(options.target)
    # This clock keeps real time, but it can be stopped at the prompt and put forward.
    clock = MockClock(rate=1)

    async def main() -> ExitStatus:
        async with AsyncExitStack() as stack:
            pc, names = await interpreter_for(found, module, options, stack)

            async def interact(session: Session) -> None:
                await Prompt(session, names, options.console).interact(options.commands)

            status = await run_session(pc, clock, options.console, interact)
        return status

    return trio.run(main, clock=clock)
