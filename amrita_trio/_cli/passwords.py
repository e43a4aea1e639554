"""Keeping passwords out of what is printed.

The password of any URL is known by its place. That of the store is also known by its text, because
a driver that cannot parse a URL quotes pieces of it.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from urllib.parse import unquote

MASK = "***"
_DISTINCTIVE = 8  # A shorter one, such as "app", may well be part of a run id.
_SECRET = r"(?:(?:ssl)?password|pwd|oauth_client_secret|scram_(?:client|server)_key)"
_BY_PLACE = (
    re.compile(r"(://[^\s:/]{0,256}:)[^\s/]{1,1024}(?=@)"),
    re.compile(rf"([?&]{_SECRET}=)[^\s&'\"]+"),
)
# Looser than any parser, since a mistyped location has a password too.
_IN_LOCATION = (
    re.compile(r"(?s)^(?:[^:]*:/+(?!/)|(?![^:]*:/))[^:]*:(.+)@"),  # `?+` is faulty in 3.11.2.
    re.compile(r"(?s)^[^:]*:/+[^:@/]*:(?!\d*(?:[/?,]|$))([^@]+)$"),
    re.compile(rf"(?i)[?&]{_SECRET}=([^&]+)"),
    re.compile(rf"(?i)(?<![?&]){_SECRET}\s*=\s*(?:'((?:\\.|[^'\\])+)|((?:\\.|\S)+))"),
)


class Passwords:
    """Those in ``locations``, and the one that PostgreSQL's driver takes from the environment."""

    def __init__(self, locations: Iterable[str]) -> None:
        whole, pieces = {os.environ.get("PGPASSWORD", "")}, set()
        public = "postgresql"
        for location in locations:
            found = [match for form in _IN_LOCATION for match in form.finditer(location)]
            for match in found:
                start, end = match.span(match.lastindex or 0)
                whole |= {location[start:end], unquote(location[start:end])}
                pieces |= set(re.split(r"[@/:?&#,;'\"\\\s]", location[start:end]))
                public += f" {location[:start]} {location[end:]}" if len(found) == 1 else ""
        whole |= {repr(it)[1:-1] for it in whole} | {repr(f'"{it}')[2:-1] for it in whole}
        # To mask a password that is also the user's name, wherever that stands, would give it away.
        bare = {it for it in whole if it not in public}
        words = bare | {it for it in pieces if len(it) > 2 and it not in public}
        anywhere = [
            *(rf"(?<=:){it}(?=@)|(?<=password=){it}" for it in _longest_first(whole)),
            *_longest_first(it for it in bare if len(it) >= _DISTINCTIVE),
        ]
        as_words = [rf"(?<![^\W_]){it}(?![^\W_])" for it in _longest_first(words)]
        self._in_data = re.compile("|".join(anywhere) or "(?!)")
        self._in_messages = re.compile("|".join(anywhere + as_words) or "(?!)")

    def hide(self, text: str, *, message: bool = False) -> str:
        """A ``message`` is for a person, so it can afford to lose a word too many."""
        text = (self._in_messages if message else self._in_data).sub(MASK, text)
        for form in _BY_PLACE:
            text = form.sub(rf"\1{MASK}", text)
        return text


def _longest_first(texts: Iterable[str]) -> list[str]:
    return [re.escape(text) for text in sorted(texts, key=len, reverse=True) if text]
