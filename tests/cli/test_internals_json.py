"""The hints for bad JSON go by the words of Python's parser, which it does not promise to keep."""

import json
import sys

import pytest

from amrita_trio._cli.json_hints import ParserComplaint, hint_for


def error_for(text):
    with pytest.raises(json.JSONDecodeError) as caught:
        json.loads(text)
    return caught.value


EXAMPLES = {
    ParserComplaint.BAD_ESCAPE: r'"C:\data"',
    ParserComplaint.CONTROL_CHARACTER: '"a\nb"',
    ParserComplaint.UNTERMINATED_TEXT: '"abc',
    ParserComplaint.SECOND_VALUE: "{} {}",
    ParserComplaint.TRAILING_COMMA: "[1,]",
    ParserComplaint.MISSING_DELIMITER: "[1 2]",
    ParserComplaint.MISSING_VALUE: "[True]",
}


@pytest.mark.parametrize("complaint", ParserComplaint)
def test_each_complaint_is_known_by_its_words(complaint):
    error = error_for(EXAMPLES[complaint])
    if complaint is ParserComplaint.TRAILING_COMMA and sys.version_info < (3, 13):
        complaint = ParserComplaint.MISSING_VALUE
    assert ParserComplaint.of(error) is complaint


def test_other_words_get_a_general_hint():
    error = json.JSONDecodeError("Something new", '{"a" 1}', 5)
    assert ParserComplaint.of(error) is None
    assert hint_for(error, is_argument=True).startswith("put names and text in double quotes")
