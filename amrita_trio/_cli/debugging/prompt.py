"""The commands of the prompt. The docstring of each is its help: the usage, and then the meaning.

``cmd.Cmd`` is sync. So a command that moves the run only notes its move and ends the command loop.
``Prompt.interact`` then makes the move, and begins the loop again.
"""

from __future__ import annotations

import argparse
import cmd
import inspect
import pprint
import re
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from math import inf
from typing import Any

import trio

from ...debugger import Debugger, backtrace, listing, tree
from ...exceptions import SignalRefused
from ..arguments import seconds
from ..console import Console
from ..status import Problem
from . import places, views
from .breakpoints import BreakpointTable, NumberedBreakpoint
from .names import FILE_NAME, Names, variables_at
from .session import DebuggerMove, Interpreter, Session
from .standing import standing_of

# The short and other names of commands, as pdb has them.
_SYNONYMS = {
    "a": "args",
    "b": "break",
    "backtrace": "where",
    "bt": "where",
    "c": "continue",
    "cl": "clear",
    "cont": "continue",
    "EOF": "quit",
    "exit": "quit",
    "h": "help",
    "j": "jump",
    "l": "list",
    "ll": "longlist",
    "n": "next",
    "q": "quit",
    "r": "return",
    "s": "step",
    "w": "where",
}
_MOVES = ("step", "next", "return", "continue", "wait")
# An empty line repeats the last of these. It must never send a signal or run a statement twice.
_REPEATED = {*_MOVES, "list", "p", "pp"}
_WITH_A_PLACE = {"break", "tbreak", "clear", "jump", "source"}
_WITHOUT_ARGUMENT = {*_MOVES, "quit", "longlist", "where", "tree", "info", "args"}
_LINES_AROUND = 5  # `list` shows this many lines on each side of the position.


class Prompt(cmd.Cmd):
    """Reads commands, carries them out on the session, and reports where the run stands."""

    prompt = "(debug) "

    def __init__(self, session: Session, names: Names, console: Console) -> None:
        super().__init__()
        self._session = session
        self._names = names
        self._console = console
        self._breakpoints = BreakpointTable(session.debugger, self._evaluate_at)
        self._next_move: Callable[[], Awaitable[None]] | None = None
        self._first_unlisted: int | None = None  # Where the next `list` goes on.
        self._is_at_a_terminal = sys.stdin is not None and sys.stdin.isatty()
        self._queued_count = 0  # How many commands of the command line are still to be echoed.
        if not self._is_at_a_terminal:
            self.completekey = ""

    async def interact(self, first_commands: list[str]) -> None:
        """Carry out commands until the user quits."""
        self.cmdqueue = list(first_commands)
        if sys.stdin is None:  # The shell has closed it.
            self.cmdqueue.append("quit")
        self._queued_count = len(self.cmdqueue)
        if self._is_at_a_terminal and not first_commands:
            self._say("Type `help` for the commands.")
        while True:
            self._next_move = None
            self._first_unlisted = None
            with self._session.standing_still():
                self._report_move()
                self._read_commands()
            sys.stdout.flush()
            if self._next_move is None:
                return
            await self._next_move()

    # Reading commands

    def _read_commands(self) -> None:
        while True:
            try:
                self.cmdloop()
                return
            except KeyboardInterrupt:
                self._say("", "Interrupted. To leave, type `quit`.")
            except UnicodeDecodeError as error:
                raise Problem(f"the input is not valid {error.encoding}") from error

    def precmd(self, line: str) -> str:
        """Show the commands that nobody has typed, so that the output reads as a session."""
        if self._queued_count:
            self._queued_count -= 1
            self._say(self.prompt + line)
        elif line == "EOF":
            self._say("")
        elif not self._is_at_a_terminal:
            self._say(line)
        return line

    def onecmd(self, line: str) -> bool:
        """Carry out one line. Returns whether the command loop is to end."""
        line = line.strip() or self.lastcmd
        if not line or line.startswith("#"):
            return False
        word, argument = self._split(line)
        command = _SYNONYMS.get(word, word)
        method = getattr(self, f"do_{command}", None)
        try:
            # `cmd` would take both `n = 3` and `c.total` for commands.
            if method is None or argument.startswith("="):
                self._execute(line.removeprefix("!").lstrip())
                return False
            if argument and command in _WITHOUT_ARGUMENT:
                raise Problem(f"{command} takes no argument; for Python, begin the line with !")
            if command in _REPEATED:
                self.lastcmd = command if command == "list" else line
            return bool(method(argument))
        except Problem as problem:
            self._say(f"*** {problem}")
            return False
        except SystemExit:  # The user has typed exit() or quit().
            return True

    def _split(self, line: str) -> tuple[str, str]:
        line = re.sub(r"^\?", "help ", line)
        line = re.sub(r"^(p|pp)\(", r"\1 (", line)  # pdb takes `p(total)` too.
        word, *rest = line.split(maxsplit=1)
        return word, "".join(rest)

    def completedefault(self, *arguments: Any) -> list[str]:
        """Complete a PLACE. The terminal is given only names that are safe to show."""
        prefix, line, *_indices = arguments
        word, _argument = self._split(line)
        if _SYNONYMS.get(word, word) not in _WITH_A_PLACE:
            return []
        known = places.names_around(self._session.current)
        return sorted(name for name in known if name.startswith(prefix) and name.isidentifier())

    def _say(self, *lines: str) -> None:
        for line in lines:
            self._console.line(line)

    def _say_text(self, text: str) -> None:
        self._say(*text.split("\n"))

    def _report_move(self) -> None:
        session = self._session
        if session.was_interrupted:
            self._say("", "Interrupted.")
        if session.panic is not None:
            self._say(*views.traceback_of(session.panic))
        stop = session.debugger.stop
        hit = None if stop is None else self._breakpoints.owner_of(stop.breakpoint)
        if hit is not None:
            self._say(str(hit))
            if hit.condition_error is not None:
                self._say(f"*** its condition has raised {hit.condition_error}")
            elif hit.is_temporary:
                self._breakpoints.remove(hit)
        self._say(*standing_of(session))

    # Moving

    def _plan(self, move: DebuggerMove, sits_out_waits: bool = False) -> bool:
        if self._session.is_over and not self._session.pc.jump_marked:
            raise Problem("the run is over; `jump 0` begins another, with the state as it is")
        self._next_move = partial(self._session.move, move, sits_out_waits=sits_out_waits)
        return True

    def do_step(self, argument: str) -> bool:
        """s(tep)

        Run this node and stop at the next, also inside a call or a child.
        """
        return self._plan(Debugger.step)

    def do_next(self, argument: str) -> bool:
        """n(ext)

        Stop at the next node that is no deeper in calls and children.
        """
        return self._plan(Debugger.step_over)

    def do_return(self, argument: str) -> bool:
        """r(eturn)

        Go on until this call or child has ended.
        """
        return self._plan(Debugger.step_out)

    def do_continue(self, argument: str) -> bool:
        """c(ontinue)

        Go on to a breakpoint, a panic, a wait or the end.
        Ctrl-C brings the prompt back. After a panic, the step that failed is tried again.
        """
        return self._plan(Debugger.cont)

    def do_wait(self, argument: str) -> bool:
        """wait

        Continue, and sit out each WAIT and SLEEP in real time.
        Use this when the program itself sends the signal. Ctrl-C brings the prompt back.
        """
        return self._plan(Debugger.cont, sits_out_waits=True)

    def do_jump(self, argument: str) -> bool:
        """j(ump) [PLACE]

        Go on at PLACE, or else behind this node, without running it.
        A PLACE is an address such as [1, 0] or 1.0, or the name, tag or alias of a node. A jump out
        of a Try goes through its FINALLY.
        """
        session = self._session
        pc = session.current
        if session.is_in_a_step:
            raise Problem("the run is in the middle of a step; let that end first, with `step`")
        if argument:
            session.jump_to(places.address_for(self._only_word(argument), pc))
        elif pc.current_node is None:
            raise Problem("the run stands at no node; give the place to jump to")
        else:
            session.jump_past_the_node()
        return self._plan(Debugger.step)

    def _only_word(self, argument: str) -> str:
        word, rest = places.split_first_word(argument)
        if rest:
            raise Problem("give one place, such as [1, 0]; put a tag that has spaces in quotes")
        return word

    def do_quit(self, argument: str) -> bool:
        """q(uit)

        Cancel the run, let its FINALLYs run, and exit.
        The end of the input does the same.
        """
        return True

    # Waits

    def do_send(self, argument: str) -> None:
        """send NAME [VALUE]

        Send a signal, for a WAIT to take when the run goes on.
        VALUE is a Python expression, and None by default.
        """
        word, expression = places.split_first_word(argument)
        if not word:
            raise Problem("give the name of the signal, as in: send approval True")
        name = places.unquoted(word)
        value = self._evaluate(expression or "None")
        pc = self._session.pc
        is_awaited = any(wait.name == name for wait in pc.waits)
        try:
            pc.send(name, value)
        except (SignalRefused, ValueError) as error:
            raise Problem(str(error)) from error
        if is_awaited:
            self._say(f"Sent {name!r}. `step` or `continue` goes on.")
        else:
            self._say(f"Sent {name!r}. No WAIT for it is open, so it is kept for the next.")

    def do_skip(self, argument: str) -> None:
        """skip [TIME]

        Put the clock forward by TIME, or to the end of the first wait.
        TIME is in seconds, or has a unit as in 1h30m. The clock stands still at the prompt.
        """
        if argument:
            try:
                duration = seconds(argument)
            except argparse.ArgumentTypeError as error:
                raise Problem(str(error)) from error
        else:
            duration = max(0, self._session.next_deadline() - trio.current_time())
        if duration == inf:
            raise Problem("no open wait has a deadline; give a time, as in: skip 30s")
        self._session.clock.jump(duration)
        self._say(f"Skipped {views.duration_in_words(duration)}. `step` or `continue` goes on.")

    # Breakpoints

    def do_break(self, argument: str, is_temporary: bool = False) -> None:
        """b(reak) [PLACE[, CONDITION]]

        Set a breakpoint, or list them.
        A PLACE is an address such as [1, 0] or 1.0 in the graph that `list` shows, or the name, tag
        or alias of a node in any graph. CONDITION is a Python expression, with the names of `p`.
        """
        if not argument:
            self._say(*(list(map(str, self._breakpoints.all)) or ["There are no breakpoints."]))
            return
        word, rest = places.split_first_word(argument)
        if rest and not rest.startswith(","):
            raise Problem("put a comma before the condition, and a tag that has spaces in quotes")
        place = places.place_for(word, self._session.current)
        condition = self._checked_condition(rest.removeprefix(",").strip())
        self._say(str(self._breakpoints.add(place, condition, is_temporary)))

    def do_tbreak(self, argument: str) -> None:
        """tbreak [PLACE[, CONDITION]]

        Set a breakpoint that is cleared when it is first hit.
        """
        self.do_break(argument, is_temporary=True)

    def _checked_condition(self, condition: str) -> str:
        if condition:
            try:
                compile(condition, FILE_NAME, "eval")
            except (SyntaxError, ValueError) as error:
                raise Problem(f"the condition is not a Python expression: {error}") from error
        return condition

    def do_clear(self, argument: str) -> None:
        """cl(ear) [NUMBER ... | PLACE]

        Clear these breakpoints, or all of them.
        """
        if not argument:
            chosen = list(self._breakpoints.all)
        elif re.fullmatch(r"[0-9\s]+", argument):
            chosen = self._numbered(argument)
        else:
            place = places.place_for(self._only_word(argument), self._session.current)
            chosen = [entry for entry in self._breakpoints.all if entry.place == place]
        if not chosen:
            raise Problem("there is no breakpoint to clear; `break` lists them")
        for entry in chosen:
            self._breakpoints.remove(entry)
            self._say(f"Cleared breakpoint {entry.number}.")

    def _numbered(self, argument: str) -> list[NumberedBreakpoint]:
        words = dict.fromkeys(argument.split() or [""])
        return [self._breakpoints.numbered(word) for word in words]

    def do_disable(self, argument: str) -> None:
        """disable NUMBER ...

        Keep these breakpoints, but do not stop at them.
        """
        for entry in self._numbered(argument):
            entry.is_enabled = False
            self._say(str(entry))

    def do_enable(self, argument: str) -> None:
        """enable NUMBER ...

        Stop at these breakpoints again.
        """
        for entry in self._numbered(argument):
            entry.is_enabled = True
            self._say(str(entry))

    def do_condition(self, argument: str) -> None:
        """condition NUMBER [CONDITION]

        Give a breakpoint a new condition, or none.
        """
        number, condition = places.split_first_word(argument)
        entry = self._breakpoints.numbered(number)
        entry.condition = self._checked_condition(condition)
        self._say(str(entry))

    def do_ignore(self, argument: str) -> None:
        """ignore NUMBER COUNT

        Pass a breakpoint so many times before stopping at it.
        """
        number, count = places.split_first_word(argument)
        entry = self._breakpoints.numbered(number)
        if not re.fullmatch("[0-9]{1,9}", count):
            raise Problem(f"give the number of hits to ignore, as in: ignore {number} 10")
        entry.to_ignore = int(count)
        self._say(str(entry))

    # Looking

    def do_list(self, argument: str) -> None:
        """l(ist) [.]

        Show the graph around the position.
        Another `list` shows what follows, and `list .` goes back to the position.
        """
        if argument not in ("", "."):
            raise Problem("list takes only a dot; `longlist` shows the whole graph")
        lines = listing(self._session.current).split("\n")
        first = self._first_unlisted
        if first is None or argument:
            marked = [number for number, line in enumerate(lines) if line.startswith("=>")]
            first = max(0, min(marked, default=0) - _LINES_AROUND)
        self._first_unlisted = first + 2 * _LINES_AROUND + 1
        self._say(*(lines[first : self._first_unlisted] or ["That was the end of the graph."]))

    def do_longlist(self, argument: str) -> None:
        """ll, longlist

        Show the whole graph.
        """
        self._say_text(listing(self._session.current))

    def do_source(self, argument: str) -> None:
        """source [PLACE]

        Show the Python source of this node, or of the one at PLACE.
        """
        pc = self._session.current
        node = pc.current_node
        if argument:
            node = places.node_for(self._only_word(argument), pc)
        code = views.code_of(node)
        if code is None:
            raise Problem("there is no function of yours here; give the place of one")
        try:
            self._say(*views.source_of(code))
        except OSError as error:
            raise Problem(f"the source cannot be read from {code.co_filename}") from error

    def do_where(self, argument: str) -> None:
        """w(here), bt, backtrace

        Show the position, the calls and parents above it, and any panic.
        """
        self._say_text(backtrace(self._session.current))
        if self._session.panic is not None:
            self._say(*views.traceback_of(self._session.panic))

    def do_tree(self, argument: str) -> None:
        """tree

        Show each interpreter and its children, with their positions.
        """
        self._say_text(tree(self._session.pc))

    def do_info(self, argument: str) -> None:
        """info

        Show the position with its stacks, the open waits and any panic.
        """
        session = self._session
        pc = session.current
        self._say(f"> {views.position_of(pc)}")
        rows: list[tuple[str, object]] = [
            ("interpreter", repr(pc)),
            ("tags", ", ".join(map(repr, pc.current_tags))),
            ("return stack", [list(address) for address in pc.return_stack]),
            ("context stack", [list(context.ptr) for context in pc.context_stack]),
            ("pending stop", pc.pending_stop),
            ("panic", session.panic and views.error_in_words(session.panic)),
        ]
        rows += [("wait", views.wait_in_words(wait)) for wait in session.pc.waits]
        self._console.table(rows, indent="  ")

    # Python

    def do_args(self, argument: str) -> None:
        """a(rgs)

        Show the node's arguments, and the other names that the run adds.
        """
        for name, value in self._local_names().items():
            self._say(f"{name} = {views.repr_of(value)}")

    def do_p(self, argument: str) -> None:
        """p EXPRESSION

        Print a value. It has your module's names, and those of `args`.
        `pc` is the interpreter that stands here, `state` the Workflow's state or the first extra,
        and `retval` the value of the last step. At a panic there are also `error` and the variables
        of the node that failed.
        """
        self._say_text(views.repr_of(self._evaluate(argument)))

    def do_pp(self, argument: str) -> None:
        """pp EXPRESSION

        Pretty-print a value.
        """
        value = self._evaluate(argument)
        with _users_errors_as_problems():
            text = pprint.pformat(value, sort_dicts=False)
        self._say_text(text)

    def _local_names(self) -> dict[str, Any]:
        session = self._session
        names = self._names_at(session.current)
        if session.panic is not None:
            names["error"] = session.panic
            names |= variables_at(session.panic, session.steps.failed_nodes)
        return names

    def _names_at(self, pc: Interpreter) -> dict[str, Any]:
        return {**self._names.of_run(pc), "retval": self._session.steps.last_value}

    def _evaluate_at(self, expression: str, pc: Interpreter) -> Any:
        return self._names.evaluate(expression, self._names_at(pc))

    def _evaluate(self, expression: str) -> Any:
        if not expression:
            raise Problem("give an expression, as in: p state")
        with _users_errors_as_problems():
            return self._names.evaluate(expression, self._local_names())

    def _execute(self, line: str) -> None:
        def show(value: object) -> None:
            if value is not None:
                self._say_text(views.repr_of(value))

        local_names = self._local_names()
        word = line.partition(" ")[0]
        try:
            with _users_errors_as_problems():
                self._names.execute(line, local_names, show)
        except Problem as problem:
            cause = problem.__cause__
            is_unknown = isinstance(cause, NameError) and cause.name == word
            if is_unknown or isinstance(cause, SyntaxError):
                raise Problem(f"{problem}; `help` lists the commands") from cause
            raise

    # Help

    def do_help(self, argument: str) -> None:
        """h(elp) [COMMAND]

        List the commands, or explain one.
        """
        if argument:
            method = getattr(self, f"do_{_SYNONYMS.get(argument, argument)}", None)
            if method is None:
                raise Problem(f"there is no command {argument!r}; `help` lists them")
            self._say_text(inspect.getdoc(method) or "")
            return
        rows = []
        for name, method in vars(Prompt).items():
            if name.startswith("do_"):
                usage, _blank, summary, *_details = (inspect.getdoc(method) or "\n\n").split("\n")
                rows.append((usage, summary))
        self._console.table(rows)
        self._say(
            "",
            "Any other line is Python, such as `state.total = 5`. Begin it with ! if it looks like",
            "a command. An empty line repeats the last move, `list` or `p`.",
        )


@contextmanager
def _users_errors_as_problems() -> Iterator[None]:
    """What the user's Python raises is a message at the prompt, and does not end the session."""
    try:
        yield
    except (Problem, BrokenPipeError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # An InterruptNotice, for one, is no Exception.
        raise Problem(views.error_in_words(error)) from error
