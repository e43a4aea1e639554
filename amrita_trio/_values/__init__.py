"""Python values as JSON that describes itself, and back, with no pickle and no import.

``encode`` turns a *value* into *data*, which is ready for ``json.dumps``, and ``decode`` turns the
data back into a value of the same type. ``plain`` shows the data to people.

What JSON can hold stands for itself. Anything else is an object with a *tag* under the key "$":

    {"$": "decimal", "v": "1.50"}                              a leaf
    {"$": "tuple", "v": [1, 2]}                                a sequence
    {"$": "dict", "v": [1, "one", "$", "dollar"]}              keys and values in turn
    {"$": "record", "class": "shop:Order", "v": {"id": 7}}     an instance of a user's class

The entries beside "v" are the *head*, and "v" is the *body*. An "id" in a head is a *label*, by
which a durable state knows its own objects again. All of this is stored, so no tag or key may
change.

A *form* knows how the values of one class are opened into a head and a body, one level deep, and
how they are built from these. The *catalog* gives each class its form. The encoder and the decoder
only walk, so a new type needs a form, an entry in the catalog, and perhaps a case in ``_plain.py``.

In this package a ``kind`` is a class, a ``hint`` is an annotation, and a *record* is an instance of
a class with fields: a dataclass, an attrs class, a named tuple or a pydantic model.

The walks          ``_encoder.py``, ``_decoder.py`` with ``_class_choice.py``, ``_plain.py``, and
                   ``_walk.py``, which only lists the objects within a value
As text            ``_bounded.py``
What a form is     ``_forms.py``, ``_catalog.py``, ``_refusal.py``
The forms          ``_leaves.py``, ``_collections.py``, ``_subclasses.py``, ``_records.py``,
                   ``_pydantic.py``, ``_pydantic_models.py``
Parts of records   ``_fields.py``, ``_setup.py``, ``_extras.py``, ``_losses.py``, ``_layout.py``
Naming classes     ``_names.py``, ``_references.py``, ``_type_arguments.py``
Annotations        ``_hints.py``, ``_stand_ins.py``
Others' internals  ``_internals/``
"""

from ._bounded import bounded_json
from ._decoder import decode
from ._encoder import encode
from ._plain import plain

__all__ = ["bounded_json", "decode", "encode", "plain"]
