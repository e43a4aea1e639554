"""Python values as JSON that describes itself, and back, with no pickle and no import.

What JSON can hold stands for itself. Anything else is an object with a tag under the key "$":

    {"$": "decimal", "v": "1.50"}                              a leaf
    {"$": "tuple", "v": [1, 2]}                                a sequence
    {"$": "dict", "v": [1, "one", "$", "dollar"]}              keys and values in turn
    {"$": "record", "class": "shop:Order", "v": {"id": 7}}     an instance of a user's class

The keys beside "v" are the *head*, and "v" is the *body*. A *form* knows how one type opens into
these and is built from them, and the catalog gives each type its form. The encoder and the decoder
only walk. An "id" in a head is a label, by which a durable state knows its own objects again.
"""

from ._decoder import decode
from ._encoder import encode
from ._plain import plain

__all__ = ["decode", "encode", "plain"]
