"""A generated program as text, and back. It reads as the workflow would be written, except that

    [a, b]                      is a sequence, so that an address can be counted off
    n1('raise', 'KeyError')     is a node and its deed, with any other fields as keywords
    p0('call', needs=[p1])      defines a provider. Elsewhere its name stands for it

The text is parsed, and never evaluated.
"""

from __future__ import annotations

import ast
from collections.abc import Iterable
from typing import Any

import attrs

from .syntax import (
    ChildrenItem,
    FunctionItem,
    Guard,
    HandlerSpec,
    IfItem,
    InstructionItem,
    Item,
    Leaf,
    LoopItem,
    ProviderSpec,
    SequenceItem,
    TriggerItem,
    WaitItem,
    WrapperItem,
)

_TO_COME = InstructionItem("NOP")  # In a loop, until its second clause has been read.


@attrs.define
class ProgramPrinter:
    timed: bool  # What goes without saying for each node.
    providers: dict[ProviderSpec, str] = attrs.Factory(dict)  # Each after those that it needs.

    def write(self, item: Item) -> str:
        write = self.write
        match item:
            case Leaf(name, effect=effect):
                return self._call(name, map(repr, effect), item, "name", "effect")
            case InstructionItem(name, targets, by_alias, keywords):
                given = [str(list(target)) for target in targets] + ["by_alias=True"] * by_alias
                return _called(name, given + [f"{key}={value!r}" for key, value in keywords])
            case SequenceItem(items, archived):
                inner = ", ".join(map(write, items))
                return f"ARCHIVED_NODES({inner})" if archived else f"[{inner}]"
            case IfItem(branches, otherwise):
                text = ".EL".join(f"IF({write(test)}, {write(body)})" for test, body in branches)
                return text + self._clause("ELSE", otherwise)
            case LoopItem(condition, body, test_first):
                if test_first:
                    return f"WHILE({write(condition)}).ACTION({write(body)})"
                return f"DO({write(body)}).WHILE({write(condition)})"
            case Guard(body, catches, then, last):
                text = f"Try({write(body)})"
                text += "".join(f".CATCH({kind}, {write(handler)})" for kind, handler in catches)
                return text + self._clause("THEN", then) + self._clause("FINALLY", last)
            case WrapperItem(name, body, amount):
                given = [write(body), repr(amount)][:: -1 if name == "TIMEOUT" else 1]
                return self._call(name, given, item, "name", "body", "amount")
            case FunctionItem(body, handler):
                return f"{'INTER_FN' if handler else 'FN'}({write(body)})"
            case ChildrenItem(name, graphs):
                return self._call(name, map(write, graphs), item, "name", "graphs")
            case TriggerItem(name, handlers):
                written = [self._call(it.name, (), it, "name") for it in handlers]
                return _called("TRIGGER_EVENT", [name, *written])
            case WaitItem():
                return self._call(item.name, [repr(item.given)], item, "name", "given")

    def _clause(self, name: str, item: Item | None) -> str:
        return "" if item is None else f".{name}({self.write(item)})"

    def _call(self, name: str, given: Iterable[str], record: Any, *written: str) -> str:
        """The fields of ``record`` that are not ``written`` follow, unless they are as usual."""
        arguments = [*given]
        for field in attrs.fields(type(record)):
            value = getattr(record, field.name)
            usual = self.timed if field.name == "timed" else field.default
            if field.name not in written and value != usual:
                keyword = "deed" if field.name == "effect" else field.name
                arguments.append(f"{keyword}={self._field(field.name, value)}")
        return _called(name, arguments)

    def _field(self, name: str, value: Any) -> str:
        if name == "needs":
            for it in value:
                self.providers[it] = self._call(it.name, [repr(it.kind)], it, "name", "kind")
            return f"[{', '.join(it.name for it in value)}]"
        if name == "answers":
            return repr("".join("ny"[answer] for answer in value))
        return self.write(value) if name == "into" else repr(value)


def _called(name: str, arguments: list[str]) -> str:
    return f"{name}({', '.join(arguments)})" if arguments else name


@attrs.define
class ProgramParser:
    timed: bool
    _providers: dict[str, ProviderSpec] = attrs.Factory(dict)

    def program(self, text: str, providers: str) -> SequenceItem:
        try:
            for tree in _listed(providers):
                name, given, fields = self._parts(tree)
                self._providers[name] = ProviderSpec(name, *map(ast.literal_eval, given), **fields)
            return SequenceItem(tuple(map(self._item, _listed(text))))
        except (SyntaxError, LookupError, TypeError, ValueError) as error:
            raise ValueError(
                f"this is not the text of a program ({error}); paste all of what was printed"
            ) from error

    def _parts(self, tree: ast.expr) -> tuple[str, list[ast.expr], dict[str, Any]]:
        match tree:
            case ast.Name(name):
                return name, [], {}
            case ast.Call(ast.Name(name), given, keywords):
                fields = {str(it.arg): self._field(it.arg, it.value) for it in keywords}
                if "deed" in fields:
                    fields["effect"] = fields.pop("deed")
                return name, given, fields
        raise ValueError(f"{ast.unparse(tree)!r:.100} is no node or instruction")

    def _field(self, name: str | None, tree: ast.expr) -> Any:
        if name == "needs":
            return tuple(
                self._providers[ast.unparse(it)] for it in _listed(ast.unparse(tree)[1:-1])
            )
        if name == "answers":
            return tuple(answer == "y" for answer in ast.literal_eval(tree))
        return self._item(tree) if name == "into" else ast.literal_eval(tree)

    def _item(self, tree: ast.expr) -> Any:
        item, literal = self._item, ast.literal_eval
        if isinstance(tree, ast.List):
            return SequenceItem(tuple(map(item, tree.elts)))
        if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Attribute):
            return self._with_clause(item(tree.func.value), tree.func.attr, tree.args)
        name: Any
        name, given, fields = self._parts(tree)
        match name, given:
            case "ARCHIVED_NODES", _:
                return SequenceItem(tuple(map(item, given)), archived=True)
            case "IF", [test, body]:
                return IfItem(((item(test), item(body)),))
            case "WHILE", [test]:
                return LoopItem(item(test), _TO_COME)
            case "DO", [body]:
                return LoopItem(Leaf(""), item(body), test_first=False)
            case "Try", [body]:
                return Guard(item(body))
            case ("RETRY", [body, amount]) | ("TIMEOUT", [amount, body]):
                return WrapperItem(name, item(body), literal(amount), **fields)
            case "FN" | "INTER_FN", [body]:
                return FunctionItem(item(body), handler=name == "INTER_FN")
            case "FUN_BLOCK" | "BATCH_RUN" | "RACE" | "MAP", _:
                return ChildrenItem(name, tuple(map(item, given)), **fields)
            case "WAIT" | "SLEEP", [what]:
                return WaitItem(name, literal(what), **fields)
            case "TRIGGER_EVENT", [ast.Name(event), *handlers]:
                parts = map(self._parts, handlers)
                return TriggerItem(event, tuple(HandlerSpec(it, **more) for it, _, more in parts))
        if name.isupper():
            targets = tuple(tuple(literal(it)) for it in given)
            return InstructionItem(name, targets, fields.pop("by_alias", False), (*fields.items(),))
        fields.setdefault("timed", self.timed)
        return Leaf(name, effect=tuple(map(literal, given)), **fields)

    def _with_clause(self, item: Item, clause: str, given: list[ast.expr]) -> Item:
        match item, clause, given:
            case IfItem(branches), "ELIF", [test, body]:
                return IfItem((*branches, (self._item(test), self._item(body))))
            case IfItem(branches), "ELSE", [body]:
                return IfItem(branches, self._item(body))
            case LoopItem(condition), "ACTION", [body]:
                return LoopItem(condition, self._item(body))
            case LoopItem(_, done), "WHILE", [test]:
                return LoopItem(self._item(test), done, test_first=False)
            case Guard(guarded, catches), "CATCH", [ast.Name(kind), body]:
                return Guard(guarded, (*catches, (kind, self._item(body))))
            case Guard(guarded, catches), "THEN", [body]:
                return Guard(guarded, catches, self._item(body))
            case Guard(guarded, catches, then), "FINALLY", [body]:
                return Guard(guarded, catches, then, self._item(body))
        raise ValueError(f"{clause} is out of place")


def _listed(text: str) -> list[ast.expr]:
    tree = ast.parse(f"[{text}]", mode="eval").body
    if not isinstance(tree, ast.List):
        raise ValueError("its brackets do not match")
    return tree.elts
