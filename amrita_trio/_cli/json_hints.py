"""What to write instead of something that is not JSON.

People do as a hint says, so it must keep their meaning. Told to put ``False`` in quotes, they would
send a text that counts as true. Where the meaning is not certain, as for ``1,000``, the hint gives
the form and no value.
"""

from __future__ import annotations

import enum
import json
import os
import re

# Words that people write for one of JSON's three constants.
_WORDS = {
    **dict.fromkeys(["true", "t", "yes", "y", "on"], "true"),
    **dict.fromkeys(["false", "f", "no", "n", "off"], "false"),
    **dict.fromkeys(["null", "none", "nil", "undefined"], "null"),
}
_QUOTES = "'`\u2018\u2019\u201c\u201d\u201e"
_COMMENTS = ("//", "/*", "# ")
# Digits with any sign, separators, currency or short unit. A date or a time is not among them.
_LIKE_A_NUMBER = re.compile(r"[^\w\[{(\"]{0,2}(?:[A-Z]{3} )?\d[\d.,_'\s]*(?:[eE][-+]?\d+)?\D{0,3}")
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
# Digits that are probably no number: with a leading zero, or with two or more points.
_LIKE_A_CODE = re.compile(r"0\d+|\d+(?:\.\d+){2,}")

_NUMBER_HINT = (
    "write a number with a point for decimals and no other separator or unit, as in 1234.5"
)
_OBJECT_HINT = (
    "put names and text in double quotes, but not true, false, null or numbers, "
    """as in '{"name": "Ada", "paid": false}'"""
)
_LIST_HINT = (
    """write a list in square brackets, with text in double quotes, as in '["a", 1, false]'"""
)
_TEXT_HINT = """write text as '"text"', yes or no as true or false, and a file as @FILE"""


class ParserComplaint(enum.Enum):
    """What Python's parser has found wrong. Each value is a part of its message for that.

    ``JSONDecodeError`` has no code, so only those words tell. If a version of Python changes them,
    the user still gets the parser's message, with a general hint in place of the fitting one.
    tests/cli/test_internals_json.py then fails.
    """

    BAD_ESCAPE = "escape"
    CONTROL_CHARACTER = "control character"
    UNTERMINATED_TEXT = "Unterminated"
    SECOND_VALUE = "Extra data"
    TRAILING_COMMA = "trailing comma"  # Only Python 3.13 and later say this.
    MISSING_DELIMITER = "delimiter"
    MISSING_VALUE = "Expecting value"

    @classmethod
    def of(cls, error: json.JSONDecodeError) -> ParserComplaint | None:
        for complaint in cls:
            if complaint.value in error.msg:
                return complaint
        return None


def hint_for(error: json.JSONDecodeError, is_argument: bool) -> str:
    """How to mend the text that ``error`` is about.

    ``is_argument`` is false for the content of a file or of standard input.
    """
    text = error.doc.strip()
    if not text:
        return "it is empty; write null for no value, or {} for no fields"
    if text.startswith(("```", "~~~")):
        return "remove the lines of the Markdown code fence"
    if text.startswith(("{", "[", '"', *_COMMENTS)):
        return _hint_within(error)
    bare = text.strip(_QUOTES)
    if bare.startswith("{"):
        return _OBJECT_HINT
    if bare.startswith(("[", "(")):
        return _LIST_HINT
    hint = _hint_for_word(bare)
    if hint is not None:
        return hint
    if is_argument and os.path.isfile(text):
        return f"to read that file, write @{text}"
    return _TEXT_HINT


def _hint_for_word(word: str) -> str | None:
    """A hint for what was probably meant as a constant or a number, or else None."""
    # PowerShell writes $false.
    meaning = _WORDS.get(word.lower().removeprefix("$").rstrip(".,;!"))
    if meaning is not None:
        return f"write {meaning}, in lower case and without quotes"
    if _NOT_FINITE.fullmatch(word):
        return "JSON has only finite numbers"
    if not _LIKE_A_NUMBER.fullmatch(word):
        return None
    if _LIKE_A_CODE.fullmatch(word):
        return f"{_NUMBER_HINT}; only a code or an address goes in double quotes"
    return _NUMBER_HINT


def _hint_within(error: json.JSONDecodeError) -> str:
    """A hint for a mistake within an object, a list or a text, by what stands around it."""
    complaint = ParserComplaint.of(error)
    before = error.doc[: error.pos]
    rest = error.doc[error.pos :]
    if complaint is ParserComplaint.BAD_ESCAPE:
        return "write a backslash in text twice, as in C:\\\\data"
    if complaint is ParserComplaint.CONTROL_CHARACTER:
        return "close the text's quotes, and write a line break in it as \\n and a tab as \\t"
    if not rest or complaint is ParserComplaint.UNTERMINATED_TEXT:
        return "it ends too soon; close every quote and bracket, and quote the whole for the shell"
    if rest.startswith(_COMMENTS):
        return "remove the comment"
    if complaint is ParserComplaint.SECOND_VALUE:
        return "give one value only"
    is_comma_before_bracket = before.rstrip().endswith(",") and rest[0] in "]}"
    if complaint is ParserComplaint.TRAILING_COMMA or is_comma_before_bracket:
        return "remove the comma before the closing bracket"
    is_within_a_number = re.search(r"\d,?\Z", before) and re.match(r"[\d._]", rest)
    if is_within_a_number:
        return _NUMBER_HINT
    if complaint is ParserComplaint.MISSING_DELIMITER:
        return "put a comma between items and a colon after a name; numbers take no unit"
    if complaint is ParserComplaint.MISSING_VALUE:
        word = re.split(r"[\s,\]}]", rest, maxsplit=1)[0]
        hint = _hint_for_word(word)
        if hint is not None:
            return hint
    if error.doc.lstrip().startswith("[") or rest.startswith("("):
        return _LIST_HINT
    return _OBJECT_HINT
