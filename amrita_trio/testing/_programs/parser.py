"""Reading the text that ``printer.py`` writes. Python parses it, and it is never evaluated."""

from __future__ import annotations

import ast
from typing import Any

import attrs

from .printer import EFFECT_KEYWORD
from .syntax import (
    ChainItem,
    ChildrenItem,
    FunctionItem,
    HandlerSpec,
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

# A loop is written as two calls. These stand in for its other half until the second has been read.
_NO_BODY_YET = InstructionItem("NOP")
_NO_CONDITION_YET = NodeItem("")


@attrs.define
class ProgramParser:
    """Reads one program, and keeps the providers that have been defined for it so far."""

    timed_by_default: bool  # The ``timed`` of each node that has no such keyword.
    _providers: dict[str, ProviderSpec] = attrs.Factory(dict)

    def parse(self, text: str, provider_definitions: str) -> SequenceItem:
        try:
            for tree in _parse_list(provider_definitions):
                name, arguments, fields = self._split_call(tree)
                self._providers[name] = ProviderSpec(name, *_literals(arguments), **fields)
            return SequenceItem(self._items(_parse_list(text)))
        except (SyntaxError, LookupError, TypeError, ValueError) as error:
            raise ValueError(
                f"this is not the text of a program ({error}); paste all of what was printed"
            ) from error

    def _split_call(self, tree: ast.expr) -> tuple[str, list[ast.expr], dict[str, Any]]:
        """Returns the name, the unread positional arguments, and the keywords' values by field."""
        match tree:
            case ast.Name(name):
                return name, [], {}
            case ast.Call(ast.Name(name), arguments, keywords):
                fields = {}
                for keyword in keywords:
                    field = "effect" if keyword.arg == EFFECT_KEYWORD else str(keyword.arg)
                    fields[field] = self._field_value(field, keyword.value)
                return name, arguments, fields
        raise ValueError(f"{ast.unparse(tree)!r:.100} is no node or instruction")

    def _field_value(self, field: str, tree: ast.expr) -> Any:
        match field:
            case "needs":
                without_brackets = ast.unparse(tree)[1:-1]
                names = [ast.unparse(name) for name in _parse_list(without_brackets)]
                return tuple(self._providers[name] for name in names)
            case "answers":
                return tuple(answer == "y" for answer in ast.literal_eval(tree))
            case "into":
                return self._item(tree)
        return ast.literal_eval(tree)

    def _items(self, trees: list[ast.expr]) -> tuple[Any, ...]:
        return tuple(self._item(tree) for tree in trees)

    def _item(self, tree: ast.expr) -> Any:
        """Returns an ``Item``. Nothing checks that it is of a kind that fits where it stands."""
        match tree:
            case ast.List(elements):
                return SequenceItem(self._items(elements))
            case ast.Call(ast.Attribute(value=start, attr=clause), arguments):
                return self._add_clause(self._item(start), clause, arguments)
        return self._called_item(*self._split_call(tree))

    def _called_item(self, name: Any, arguments: list[ast.expr], fields: dict[str, Any]) -> Item:
        match name, arguments:
            case "ARCHIVED_NODES", _:
                return SequenceItem(self._items(arguments), archived=True)
            case "IF", [condition, body]:
                branch = (self._item(condition), self._item(body))
                return IfItem((branch,))
            case "WHILE", [condition]:
                return LoopItem(self._item(condition), _NO_BODY_YET)
            case "DO", [body]:
                return LoopItem(_NO_CONDITION_YET, self._item(body), test_first=False)
            case "Try", [body]:
                return TryItem(self._item(body))
            case "RETRY", [body, attempts]:
                return RetryItem(self._item(body), ast.literal_eval(attempts), **fields)
            case "TIMEOUT", [seconds, body]:
                return TimeoutItem(self._item(body), ast.literal_eval(seconds), **fields)
            case "FN" | "INTER_FN", [body]:
                return FunctionItem(self._item(body), is_handler=name == "INTER_FN")
            case "FUN_BLOCK" | "BATCH_RUN" | "RACE" | "MAP", _:
                return ChildrenItem(name, self._items(arguments), **fields)
            case "WAIT" | "SLEEP", [argument]:
                return WaitItem(name, ast.literal_eval(argument), **fields)
            case "TRIGGER_EVENT", [ast.Name(event), *handlers]:
                return TriggerItem(event, tuple(self._handler(tree) for tree in handlers))
        if name.isupper():
            targets = tuple(tuple(target) for target in _literals(arguments))
            by_alias = fields.pop("by_alias", False)
            return InstructionItem(name, targets, by_alias, keywords=tuple(fields.items()))
        fields.setdefault("timed", self.timed_by_default)
        return NodeItem(name, effect=_literals(arguments), **fields)

    def _handler(self, tree: ast.expr) -> HandlerSpec:
        name, _, fields = self._split_call(tree)
        return HandlerSpec(name, **fields)

    def _add_clause(self, item: Item, clause: str, arguments: list[ast.expr]) -> Item:
        """Read ``item.CLAUSE(arguments)``."""
        match item, clause, arguments:
            case ChainItem(stages), "into", [target]:
                return ChainItem((*stages, self._item(target)))
            case _, "into", [target]:
                return ChainItem((item, self._item(target)))
            case IfItem(branches), "ELIF", [condition, body]:
                branch = (self._item(condition), self._item(body))
                return IfItem((*branches, branch))
            case IfItem(branches), "ELSE", [body]:
                return IfItem(branches, self._item(body))
            case LoopItem(condition=loop_condition), "ACTION", [body]:
                return LoopItem(loop_condition, self._item(body))
            case LoopItem(body=loop_body), "WHILE", [condition]:
                return LoopItem(self._item(condition), loop_body, test_first=False)
            case TryItem(try_body, catches), "CATCH", [ast.Name(kind), handler]:
                catch = (kind, self._item(handler))
                return TryItem(try_body, (*catches, catch))
            case TryItem(try_body, catches), "THEN", [body]:
                return TryItem(try_body, catches, self._item(body))
            case TryItem(try_body, catches, then), "FINALLY", [body]:
                return TryItem(try_body, catches, then, self._item(body))
        raise ValueError(f"{clause} is out of place")


def _parse_list(text: str) -> list[ast.expr]:
    """Parse expressions that are separated by commas."""
    tree = ast.parse(f"[{text}]", mode="eval").body
    if not isinstance(tree, ast.List):  # A text such as "a], [b" gives a tuple of two lists.
        raise ValueError("its brackets do not match")
    return tree.elts


def _literals(trees: list[ast.expr]) -> tuple[Any, ...]:
    return tuple(ast.literal_eval(tree) for tree in trees)
