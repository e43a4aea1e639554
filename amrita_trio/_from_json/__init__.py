"""Plain JSON as a value of an annotated type: exactly what was written, or a refusal.

``parse`` reads text into plain data. It gives a ``Decimal`` for each number with a point or an
exponent, because a float would lose digits before anyone knows which type is wanted. ``convert``
follows an annotation through such data, or through ordinary data with floats. A ``Misfit`` lists
each place that does not fit, with the format that is wanted there. It does not quote the value,
which may be a secret.

The formats are those of the plain view in ``_values``, so that a value which was shown can be given
back. Bytes are the exception: ``_scalars.py`` says why.

``_convert.py``    the walk through the data, which builds records and collections
``_merge.py``      applying data that names only some fields to a value that exists
``_unions.py``     which member of a union was meant
``_fields.py``     the fields of a record and the items of a collection, with their annotations
``_scalars.py``    numbers, times and all else that is written in one piece
``_choices.py``    enums and ``Literal``
``_pydantic.py``   what pydantic validates
``_cattrs.py``     what a user's converter reads. Only this needs an extra, and is not imported here
``_handover.py``   getting data ready for pydantic or a converter
``_decimals.py``   a last check that no Decimal was made from a float

The payload of a signal is read in the same way, by a WAIT that has an ``expect=``:

``_expectation.py``    that argument: checking it, and reading a payload for it
``_objects.py``        payloads that have Python objects among their plain data
``_written.py``        payloads that were typed, and whose numbers have no type as yet
``_schema.py``         the description of a type that a store keeps
``_schema_check.py``   what a store can tell from that description
"""

from ._convert import ReadingRules, convert
from ._expectation import Expectation, expectation_of
from ._misfit import Misfit
from ._parse import parse
from ._schema_check import why_unfit
from ._written import WrittenJSON, as_payload, content_of, decode_payload, encode_payload

__all__ = [
    "Expectation",
    "Misfit",
    "ReadingRules",
    "WrittenJSON",
    "as_payload",
    "content_of",
    "convert",
    "decode_payload",
    "encode_payload",
    "expectation_of",
    "parse",
    "why_unfit",
]
