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

Located = ast.stmt | ast.expr | ast.alias  # A node that has a place in the text.
_Edit = tuple[int, int, str]  # Two offsets, and the text that is to stand between them.

LINE_END = re.compile(r"\r\n?|\n")
# str.splitlines() would also break at form feeds and the like, which Python's parser does not.
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_ACCEPTED = re.compile(r"#\s*port:\s*ok\b")  # The user's way to silence the findings of a line.


def is_accepted(line: str) -> bool:
    return _ACCEPTED.search(line) is not None


class Unportable(Exception):
    """The file must be left alone, for a ``reason`` that may be about one ``line``."""

    def __init__(self, reason: str, line: int | None = None) -> None:
        super().__init__(reason, line)
        self.reason = reason
        self.line = line


class Source:
    """The text of a file that parses, with its own line ends, and its tree. It never changes.

    An *offset* is an index into ``text``. Lines are numbered from 1, as in the tree.
    """

    def __init__(self, text: str, encoding: str) -> None:
        self.text = text
        self.encoding = encoding
        self.lines: list[str] = _LINE.findall(text)
        # The offset of each line, and lastly that of the text's end.
        self.line_starts = [0, *accumulate(map(len, self.lines))]
        self.tree = _parse(LINE_END.sub("\n", text))

    @classmethod
    def decode(cls, data: bytes) -> Source:
        """Read a file's bytes as Python would. Raises ``Unportable`` if that fails."""
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)):
            raise Unportable("Python cannot read UTF-16 or UTF-32; save it as UTF-8")
        fix = "save it as UTF-8, or name its encoding in a '# coding:' line"
        try:
            read_line = iter(data.splitlines(keepends=True)).__next__
            encoding, _ = tokenize.detect_encoding(read_line)
            source = cls(data.decode(encoding), encoding)
            source._check_round_trip(data)
        except UnicodeDecodeError as error:
            line = len(error.object[: error.start + 1].splitlines())
            raise Unportable(f"it is not valid {error.encoding}; {fix}", line) from None
        except (SyntaxError, LookupError, UnicodeError) as error:
            raise Unportable(f"{error}; {fix}") from None
        return source

    def encode(self) -> bytes:
        return self.text.encode(self.encoding)

    def span(self, node: Located) -> tuple[int, int]:
        """The offsets of the node's start and end."""
        assert node.end_lineno is not None and node.end_col_offset is not None
        start = self._offset(node.lineno, node.col_offset)
        end = self._offset(node.end_lineno, node.end_col_offset)
        return start, end

    def around(self, node: Located) -> tuple[str, str]:
        """What precedes the node on its first line, and what follows it on its last."""
        start, end = self.span(node)
        last_line = node.end_lineno or node.lineno
        before = self.text[self.line_starts[node.lineno - 1] : start]
        after = self.text[end : self.line_starts[last_line]]
        return before, after

    def line_end(self, node: Located) -> str:
        """The characters that end the node's line or, if the file stops there, the line before."""
        last_two_lines = self.lines[max(node.lineno - 2, 0) : node.lineno]
        ends = LINE_END.findall("".join(last_two_lines))
        return ends[-1] if ends else "\n"

    def _offset(self, line: int, column: int) -> int:
        before = self.lines[line - 1].encode()[:column]  # The tree counts in bytes of UTF-8.
        return self.line_starts[line - 1] + len(before.decode(errors="ignore"))

    def _check_round_trip(self, data: bytes) -> None:
        """Some encodings have two spellings of a character, and would write back the other one.

        That matters only in a file that may be rewritten.
        """
        if "amrita_sense" in self.text and self.encode() != data:
            raise Unportable(
                f"writing it as {self.encoding} would change other bytes; save it as UTF-8"
            )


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
        raise Unportable("it is nested too deeply to parse; port it by hand") from None


@attrs.define
class EditPlan:
    """The edits, findings and notes for one source, which itself stays as it is.

    All offsets are those of the unedited text. An edit or a finding that is given twice counts
    once, as happens when a name is imported twice.
    """

    source: Source
    notes: list[str] = attrs.Factory(list)
    _edits: set[_Edit] = attrs.Factory(set)
    _findings: set[tuple[int, str]] = attrs.Factory(set)

    def edit(self, start: int, end: int, text: str) -> None:
        """Plan to replace what is between two offsets with ``text``."""
        self._edits.add((start, end, text))

    def report(self, node: Located, message: str) -> None:
        """Add a finding, unless the node's first or last line has a `# port: ok`.

        The last line of a function or a class is another statement's, and does not count.
        """
        last_line = node.end_lineno or node.lineno
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            last_line = node.lineno
        for line in (node.lineno, last_line):
            if is_accepted(self.source.lines[line - 1]):
                return
        self._findings.add((node.lineno, message))

    def findings(self) -> list[tuple[int, str]]:
        return sorted(self._findings)

    def apply(self) -> Source:
        """The edited source. If the edits change nothing, that is ``source`` itself."""
        old_text = self.source.text
        if all(old_text[start:end] == text for start, end, text in self._edits):
            return self.source
        new_text = self._edited(0, len(old_text), sorted(self._edits))
        try:
            return Source(new_text, self.source.encoding)
        except Unportable as error:
            problem = "the rewritten text would not parse; port the code near this line by hand"
            raise Unportable(problem, error.line) from None

    def changed_lines(self) -> list[tuple[int, int, str]]:
        """The first and last line of each stretch that the edits change, and its new text."""
        starts = self.source.line_starts
        stretches: list[tuple[int, int, list[_Edit]]] = []
        for edit in sorted(self._edits):
            start, end, text = edit
            if self.source.text[start:end] == text:
                continue
            first = bisect(starts, start)
            last = bisect(starts, max(start, end - 1))
            earlier_edits: list[_Edit] = []
            if stretches and first <= stretches[-1][1]:
                first, _, earlier_edits = stretches.pop()
            stretches.append((first, last, [*earlier_edits, edit]))
        return [
            (first, last, self._edited(starts[first - 1], starts[last], edits))
            for first, last, edits in stretches
        ]

    def _edited(self, begin: int, stop: int, edits: list[_Edit]) -> str:
        """The text between two offsets, after the ``edits`` that lie between them, in order."""
        old_text = self.source.text
        pieces = []
        copied_up_to = begin
        for start, end, text in edits:
            if start < copied_up_to:  # Two imports of one name want its use spelled differently.
                line = bisect(self.source.line_starts, start)
                raise Unportable("one name stands for two modules; give each its own", line)
            pieces += [old_text[copied_up_to:start], text]
            copied_up_to = end
        pieces.append(old_text[copied_up_to:stop])
        return "".join(pieces)
