"""A file's text with its syntax tree, and the edits and findings that are planned for it."""

from __future__ import annotations

import ast
import codecs
import platform
import re
import tokenize
import warnings
from bisect import bisect
from itertools import accumulate

import attrs

Located = ast.stmt | ast.expr | ast.alias
_ACCEPTED = re.compile(r"#\s*port:\s*ok\b")


class Unportable(Exception):
    """The file must be left alone. The arguments are the reason, and the line or None."""


class Source:
    def __init__(self, text: str, encoding: str) -> None:
        self.text = text
        self.encoding = encoding
        # Not splitlines(), which also breaks at form feeds and the like. Python does not.
        self.lines: list[str] = re.findall(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", text)
        self.starts = [0, *accumulate(map(len, self.lines))]
        self.tree = _parse(re.sub(r"\r\n?", "\n", text))

    @classmethod
    def decode(cls, data: bytes) -> Source:
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)):
            raise Unportable("Python cannot read UTF-16 or UTF-32; save it as UTF-8", None)
        fix = "save it as UTF-8, or name its encoding in a '# coding:' line"
        try:
            encoding, _ = tokenize.detect_encoding(iter(data.splitlines(keepends=True)).__next__)
            return cls(data.decode(encoding), encoding)._checked_against(data)
        except UnicodeDecodeError as error:
            line = len(error.object[: error.start + 1].splitlines())
            raise Unportable(f"it is not valid {error.encoding}; {fix}", line) from None
        except (SyntaxError, LookupError, UnicodeError) as error:
            raise Unportable(f"{error}; {fix}", None) from None

    def _checked_against(self, data: bytes) -> Source:
        if "amrita_sense" in self.text and self.encode() != data:
            problem = f"writing it as {self.encoding} would change other bytes; save it as UTF-8"
            raise Unportable(problem, None)
        return self

    def encode(self) -> bytes:
        return self.text.encode(self.encoding)

    def span(self, node: Located) -> tuple[int, int]:
        assert node.end_lineno is not None and node.end_col_offset is not None
        start = self._offset(node.lineno, node.col_offset)
        return start, self._offset(node.end_lineno, node.end_col_offset)

    def _offset(self, line: int, column: int) -> int:
        before = self.lines[line - 1].encode()[:column]  # The tree counts in bytes of UTF-8.
        return self.starts[line - 1] + len(before.decode(errors="ignore"))

    def around(self, node: Located) -> tuple[str, str]:
        """What precedes the node on its first line, and what follows it on its last."""
        start, end = self.span(node)
        last = node.end_lineno or node.lineno
        return self.text[self.starts[node.lineno - 1] : start], self.text[end : self.starts[last]]

    def newline(self, node: Located) -> str:
        """The end of the node's line or, if the file stops there, of the line before."""
        ends = re.findall(r"\r\n?|\n", "".join(self.lines[max(node.lineno - 2, 0) : node.lineno]))
        return ends[-1] if ends else "\n"


def _parse(text: str) -> ast.Module:
    try:
        with warnings.catch_warnings(action="ignore"):  # Bad escapes are not our business.
            return ast.parse(text)
    except (SyntaxError, ValueError) as error:
        raise Unportable(
            f"it does not parse on Python {platform.python_version()} ({error.args[0]}); "
            "correct it, or run the command on the Python that it is written for",
            getattr(error, "lineno", None),
        ) from None
    except (RecursionError, MemoryError):
        raise Unportable("it is nested too deeply to parse; port it by hand", None) from None


@attrs.define
class Plan:
    source: Source
    notes: list[str] = attrs.Factory(list)
    _edits: set[tuple[int, int, str]] = attrs.Factory(set)
    _findings: set[tuple[int, str]] = attrs.Factory(set)

    def edit(self, start: int, end: int, text: str) -> None:
        self._edits.add((start, end, text))

    def report(self, node: Located, message: str) -> None:
        lines = {node.lineno, node.end_lineno or node.lineno}
        if not any(_ACCEPTED.search(self.source.lines[line - 1]) for line in lines):
            self._findings.add((node.lineno, message))

    def findings(self) -> list[tuple[int, str]]:
        return sorted(self._findings)

    def apply(self) -> Source:
        if all(self.source.text[start:end] == text for start, end, text in self._edits):
            return self.source
        pieces, done = [], 0
        for start, end, text in sorted(self._edits):
            if start < done:
                line = bisect(self.source.starts, start)
                raise Unportable("one name stands for two modules; give each its own", line)
            pieces += [self.source.text[done:start], text]
            done = end
        try:
            return Source("".join(pieces) + self.source.text[done:], self.source.encoding)
        except Unportable as error:
            problem = "the rewritten text would not parse; port the code near this line by hand"
            raise Unportable(problem, error.args[1]) from None
