"""What to write instead of something that is not JSON.

People do as a hint says, so it must keep their meaning. Told to put ``False`` in quotes, they would
send a text that counts as true. Where the meaning is not certain, as for ``1,000``, the hint gives
the form and no value.
"""

from __future__ import annotations

import json
import os
import re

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

_NUMBER = "write a number with a point for decimals and no other separator or unit, as in 1234.5"
_OBJECT = (
    "put names and text in double quotes, but not true, false, null or numbers, "
    """as in '{"name": "Ada", "paid": false}'"""
)
_LIST = """write a list in square brackets, with text in double quotes, as in '["a", 1, false]'"""
_TEXT = """write text as '"text"', yes or no as true or false, and a file as @FILE"""


def hint_for(error: json.JSONDecodeError, is_argument: bool) -> str:
    """``is_argument`` is false for the content of a file or of standard input."""
    text = error.doc.strip()
    if not text:
        return "it is empty; write null for no value, or {} for no fields"
    if text.startswith(("```", "~~~")):
        return "remove the lines of the Markdown code fence"
    if text.startswith(("{", "[", '"', *_COMMENTS)):
        return _hint_within(error)
    bare = text.strip(_QUOTES)
    if bare.startswith("{"):
        return _OBJECT
    if bare.startswith(("[", "(")):
        return _LIST
    hint = _hint_for_word(bare)
    if hint is not None:
        return hint
    if is_argument and os.path.isfile(text):
        return f"to read that file, write @{text}"
    return _TEXT


def _hint_for_word(word: str) -> str | None:
    # PowerShell writes $false.
    meaning = _WORDS.get(word.lower().removeprefix("$").rstrip(".,;!"))
    if meaning is not None:
        return f"write {meaning}, in lower case and without quotes"
    if _NOT_FINITE.fullmatch(word):
        return "JSON has only finite numbers"
    if not _LIKE_A_NUMBER.fullmatch(word):
        return None
    if re.fullmatch(r"0\d+|\d+(?:\.\d+){2,}", word):
        return f"{_NUMBER}; only a code or an address goes in double quotes"
    return _NUMBER


def _hint_within(error: json.JSONDecodeError) -> str:
    """For a mistake within an object, a list or a text, by what stands around it."""
    before = error.doc[: error.pos].rstrip()
    rest = error.doc[error.pos :]
    if "escape" in error.msg:
        return "write a backslash in text twice, as in C:\\\\data"
    if "control character" in error.msg:
        return "close the text's quotes, and write a line break in it as \\n and a tab as \\t"
    if not rest or "Unterminated" in error.msg:
        return "it ends too soon; close every quote and bracket, and quote the whole for the shell"
    if rest.startswith(_COMMENTS):
        return "remove the comment"
    if "Extra data" in error.msg:
        return "give one value only"
    if "trailing comma" in error.msg or (before.endswith(",") and rest[0] in "]}"):
        return "remove the comma before the closing bracket"
    if re.search(r"\d,?\Z", error.doc[: error.pos]) and re.match(r"[\d._]", rest):
        return _NUMBER
    if "delimiter" in error.msg:
        return "put a comma between items and a colon after a name; numbers take no unit"
    if "Expecting value" in error.msg:
        word = re.split(r"[\s,\]}]", rest, maxsplit=1)[0]
        hint = _hint_for_word(word)
        if hint is not None:
            return hint
    if error.doc.lstrip().startswith("[") or rest.startswith("("):
        return _LIST
    return _OBJECT
