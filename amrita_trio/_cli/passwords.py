"""Keeping passwords out of what is printed.

The password in any URL is recognised by where it stands. The store's own password is also
recognised by its text, because a driver that cannot parse a URL quotes pieces of it.

Masking too much does harm as well. A short password such as "app" may be part of a run id, which a
script needs unchanged. And if the password is also the user's name, a mask in the place of that
name would give it away.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from urllib.parse import unquote

MASK = "***"
_DISTINCTIVE_LENGTH = 8  # A password of this length is masked even within a longer word.
_SHORTEST_PIECE = 3

_SECRET_OPTION = r"(?:(?:ssl)?password|pwd|oauth_client_secret|scram_(?:client|server)_key)"

# A password in any text. The group is what stands before it.
_IN_ANY_TEXT = (
    re.compile(r"(://[^\s:/]{0,256}:)[^\s/]{1,1024}(?=@)"),
    re.compile(rf"([?&]{_SECRET_OPTION}=)[^\s&'\"]+"),
)

# A password in a store's location, as the last group that matches. These are looser than any
# parser, since a mistyped location has a password too.
_IN_LOCATION = (
    # USER:PASSWORD@, up to the last "@", after a scheme or with none. The lookaheads stand in for a
    # possessive quantifier, which is faulty in Python 3.11.2.
    re.compile(r"(?s)^(?:[^:]*:/+(?!/)|(?![^:]*:/))[^:]*:(.+)@"),
    # SCHEME://USER:PASSWORD with no "@" after it, unless what follows the colon is a port.
    re.compile(r"(?s)^[^:]*:/+[^:@/]*:(?!\d*(?:[/?,]|$))([^@]+)$"),
    # An option in the query of a URL.
    re.compile(rf"(?i)[?&]{_SECRET_OPTION}=([^&]+)"),
    # One of libpq's pairs, with or without quotes.
    re.compile(rf"(?i)(?<![?&]){_SECRET_OPTION}\s*=\s*(?:'((?:\\.|[^'\\])+)|((?:\\.|\S)+))"),
)

# The characters at which a parser may cut a password into pieces.
_SEPARATOR = re.compile(r"[@/:?&#,;'\"\\\s]")


class Passwords:
    """Hides the passwords in ``locations``, and the one that libpq takes from the environment.

    It keeps them only inside its two patterns, which never change.
    """

    def __init__(self, locations: Iterable[str]) -> None:
        written, public_text = _split_off_passwords(locations)
        whole = {os.environ.get("PGPASSWORD", ""), *written, *map(unquote, written)}
        for password in list(whole):
            whole |= _spellings_in_a_repr(password)
        pieces = {piece for password in written for piece in _SEPARATOR.split(password)}

        # What is also in the public part of a location is masked only where a password would stand.
        secret = {text for text in whole if text not in public_text}
        secret_pieces = {
            piece for piece in pieces if len(piece) >= _SHORTEST_PIECE and piece not in public_text
        }

        in_place = [rf"(?<=:){text}(?=@)|(?<=password=){text}" for text in _escaped(whole)]
        distinctive = _escaped(text for text in secret if len(text) >= _DISTINCTIVE_LENGTH)
        # Unlike \b, these boundaries let an underscore end a word.
        as_words = [rf"(?<![^\W_]){text}(?![^\W_])" for text in _escaped(secret | secret_pieces)]
        self._in_data = _any_of(in_place + distinctive)
        self._in_messages = _any_of(in_place + distinctive + as_words)

    def hide(self, text: str, *, message: bool = False) -> str:
        """``text`` with its passwords masked.

        A ``message`` is for a person, so it can afford to lose a word too many. In one, a short
        password or a piece of a password is masked wherever it is a whole word.
        """
        known = self._in_messages if message else self._in_data
        text = known.sub(MASK, text)
        for pattern in _IN_ANY_TEXT:
            text = pattern.sub(rf"\1{MASK}", text)
        return text


def _split_off_passwords(locations: Iterable[str]) -> tuple[set[str], str]:
    """The passwords as the locations spell them, and a text of all that is known to be public."""
    passwords: set[str] = set()
    public_parts = ["postgresql"]
    for location in locations:
        spans = []
        for pattern in _IN_LOCATION:
            spans += [match.span(match.lastindex or 0) for match in pattern.finditer(location)]
        passwords.update(location[start:end] for start, end in spans)
        if len(spans) == 1:  # Otherwise the text around one password may hold another.
            [(start, end)] = spans
            public_parts += [location[:start], location[end:]]
    return passwords, " ".join(public_parts)


def _spellings_in_a_repr(text: str) -> set[str]:
    """``repr`` escapes a single quote only in a string that also has a double one."""
    beside_a_double_quote = repr(f'"{text}')
    return {repr(text)[1:-1], beside_a_double_quote[2:-1]}


def _escaped(texts: Iterable[str]) -> list[str]:
    """Patterns for those that are not empty. The longest come first, so that they match whole."""
    return [re.escape(text) for text in sorted(texts, key=len, reverse=True) if text]


def _any_of(patterns: list[str]) -> re.Pattern[str]:
    never_matches = "(?!)"
    return re.compile("|".join(patterns) or never_matches)
