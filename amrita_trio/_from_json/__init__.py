"""Plain JSON as a value of an annotated type: exactly what was written, or a refusal.

``parse`` reads text into plain data. It gives a ``Decimal`` for each number with a point or an
exponent, because a float would lose digits before anyone knows which type is wanted. ``convert``
follows an annotation through such data, or through ordinary data with floats. A ``Misfit`` lists
each place that does not fit, with the form that is wanted there. It does not quote the value,
which may be a secret.

The forms are those of the plain view in ``_values``, so that a value which was shown can be given
back. Bytes are the exception: ``_scalars.py`` says why.

Only ``_cattrs.py`` needs an extra, and this module does not import it.
"""

from ._convert import convert
from ._misfit import Misfit
from ._parse import parse

__all__ = ["Misfit", "convert", "parse"]
