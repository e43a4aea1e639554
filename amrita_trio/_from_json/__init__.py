"""Plain JSON as a value of an annotated type: exactly what was written, or a refusal.

``parse`` reads text into plain data. It gives a ``Decimal`` for each number with a point or an
exponent, because a float would lose digits before anyone knows which type is wanted. ``convert``
follows an annotation through such data, or through ordinary data with floats. A ``Misfit`` lists
each place that does not fit, with the format that is wanted there. It does not quote the value,
which may be a secret.

The formats are those of the plain view in ``_values``, so that a value which was shown can be given
back. Bytes are the exception: ``_scalars.py`` says why.

``_convert.py``    the walk through the data, which builds records and collections
``_unions.py``     which member of a union was meant
``_fields.py``     the fields of a record and the items of a collection, with their annotations
``_scalars.py``    numbers, times and all else that is written in one piece
``_choices.py``    enums and ``Literal``
``_pydantic.py``   what pydantic validates
``_cattrs.py``     what a user's converter reads. Only this needs an extra, and is not imported here
``_handover.py``   getting data ready for pydantic or a converter
``_decimals.py``   a last check that no Decimal was made from a float
"""

from ._convert import convert
from ._misfit import Misfit
from ._parse import parse

__all__ = ["Misfit", "convert", "parse"]
