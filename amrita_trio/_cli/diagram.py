"""Print a workflow or a Flow as a Mermaid flowchart."""

from __future__ import annotations

import argparse

from .._diagram import to_mermaid
from ..flow._definition import Definition
from ..node.core import Composable, NodeComposeRendered
from .arguments import add_json_flag
from .console import Console
from .loading import choose, describe_error, load, workflows_in
from .status import ExitStatus, Problem


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "target", metavar="MODULE:NAME", help="a graph, a Flow, a Workflow or a list of Workflows"
    )
    parser.add_argument("--workflow", metavar="NAME", help="which one of a list")
    add_json_flag(parser)
    parser.epilog = "Exit status: 0 done, 2 a mistake in the command or in the graph."


def run(options: argparse.Namespace) -> int:
    console: Console = options.console
    target: str = options.target
    found = load(target)
    workflows = workflows_in(found)
    if workflows:
        found = choose(workflows, options.workflow, target).graph
    if not isinstance(found, NodeComposeRendered | Composable | Definition):
        raise Problem(f"{target} is a {type(found).__name__}; name a graph, a Flow or a Workflow")
    try:
        source = to_mermaid(found)
    except Exception as error:  # A mistake in a graph shows only when it is rendered.
        raise Problem(f"{target} cannot be drawn: {describe_error(error)}") from error
    if console.as_json:
        console.json({"diagram": source})
    else:
        for line in source.splitlines():
            console.line(line)
    return ExitStatus.DONE
