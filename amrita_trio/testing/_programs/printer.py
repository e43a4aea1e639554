"""A generated program as text. It reads as the workflow would be written, except that

    [a, b]                      is a sequence, so that an address can be counted off
    n1('raise', 'KeyError')     is a node and its effect, with any other fields as keywords
    p0('call', needs=[p1])      defines a provider. Elsewhere its name stands for it

Users paste this text into their tests, so the notation must stay as it is. ``parser.py`` reads it.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

import attrs

from .syntax import (
    ChainItem,
    ChildrenItem,
    FunctionItem,
    IfItem,
    InstructionItem,
    Item,
    LoopItem,
    NodeItem,
    ProviderSpec,
    RetryItem,
    SequenceItem,
    TimeoutItem,
    TriggerItem,
    TryItem,
    WaitItem,
)

# A field's keyword in the notation is its name, with this one exception for a handler's ``effect``.
EFFECT_KEYWORD = "deed"


@attrs.define
class ProgramPrinter:
    """Prints the items of one program, and gathers the providers that they need on the way."""

    timed_by_default: bool  # A node's ``timed`` is printed only where it differs from this.
    # Each definition comes after those of the providers that it needs.
    provider_definitions: dict[ProviderSpec, str] = attrs.Factory(dict)

    def format_items(self, items: Iterable[Item]) -> str:
        return ", ".join(self._format(item) for item in items)

    def _format(self, item: Item) -> str:
        match item:
            case NodeItem(name, effect=effect):
                arguments = [repr(part) for part in effect]
                return self._record(name, arguments, item, shown=["name", "effect"])
            case InstructionItem():
                return _format_instruction(item)
            case SequenceItem(items, archived=True):
                return f"ARCHIVED_NODES({self.format_items(items)})"
            case SequenceItem(items):
                return f"[{self.format_items(items)}]"
            case ChainItem(stages):
                text = self._format(stages[0])
                for target in stages[1:]:
                    text += self._clause("into", target)
                return text
            case IfItem(branches, otherwise):
                clauses = [f"({self.format_items(branch)})" for branch in branches]
                return "IF" + ".ELIF".join(clauses) + self._clause("ELSE", otherwise)
            case LoopItem(condition, body, test_first=True):
                return f"WHILE({self._format(condition)}).ACTION({self._format(body)})"
            case LoopItem(condition, body):
                return f"DO({self._format(body)}).WHILE({self._format(condition)})"
            case TryItem(body, catches, then, finally_body):
                text = f"Try({self._format(body)})"
                for kind, handler in catches:
                    text += f".CATCH({kind}, {self._format(handler)})"
                return text + self._clause("THEN", then) + self._clause("FINALLY", finally_body)
            case RetryItem(body, attempts):
                arguments = [self._format(body), repr(attempts)]
                return self._record("RETRY", arguments, item, shown=["body", "attempts"])
            case TimeoutItem(body, seconds):
                return f"TIMEOUT({seconds!r}, {self._format(body)})"
            case FunctionItem(body, is_handler):
                return _format_call("INTER_FN" if is_handler else "FN", [self._format(body)])
            case ChildrenItem(name, graphs):
                arguments = [self._format(graph) for graph in graphs]
                return self._record(name, arguments, item, shown=["name", "graphs"])
            case TriggerItem(name, handlers):
                arguments = [name]
                for spec in handlers:
                    arguments.append(self._record(spec.name, [], spec, shown=["name"]))
                return _format_call("TRIGGER_EVENT", arguments)
            case WaitItem(name, argument):
                return self._record(name, [repr(argument)], item, shown=["name", "argument"])

    def _clause(self, name: str, body: Item | None) -> str:
        if body is None:
            return ""
        return f".{name}({self._format(body)})"

    def _record(self, name: str, arguments: list[str], record: Any, shown: Collection[str]) -> str:
        """A call that has a keyword for each field that is neither ``shown`` nor at its default."""
        keywords = []
        for field in attrs.fields(type(record)):
            value = getattr(record, field.name)
            default = self.timed_by_default if field.name == "timed" else field.default
            if field.name not in shown and value != default:
                keywords.append(self._keyword(field.name, value))
        return _format_call(name, arguments + keywords)

    def _keyword(self, field: str, value: Any) -> str:
        match field:
            case "needs":
                for provider in value:
                    self._define(provider)
                return f"needs=[{', '.join(provider.name for provider in value)}]"
            case "answers":
                yes_or_no = "".join("y" if answer else "n" for answer in value)
                return f"answers={yes_or_no!r}"
            case "into":
                return f"into={self._format(value)}"
            case "effect":
                return f"{EFFECT_KEYWORD}={value!r}"
        return f"{field}={value!r}"

    def _define(self, provider: ProviderSpec) -> None:
        # Making the text defines the providers that this one needs, which so get in ahead of it.
        text = self._record(provider.name, [repr(provider.kind)], provider, shown=["name", "kind"])
        self.provider_definitions[provider] = text


def _format_instruction(item: InstructionItem) -> str:
    arguments = [str(list(target)) for target in item.targets]
    if item.by_alias:
        arguments.append("by_alias=True")
    arguments += [f"{keyword}={value!r}" for keyword, value in item.keywords]
    return _format_call(item.name, arguments)


def _format_call(name: str, arguments: list[str]) -> str:
    if not arguments:
        return name
    return f"{name}({', '.join(arguments)})"
