"""Making a run's first state from JSON. Needs the ``durable`` extra."""

from __future__ import annotations

from typing import Any

import cattrs

from .._from_json import Misfit, convert
from .._from_json._cattrs import ConverterRules
from ..durable._state.converter import ConvertingCatalog
from .status import Problem


def state_from(data: Any, kind: type, converter: cattrs.BaseConverter | None) -> Any:
    """An instance of ``kind``, from what ``read_json`` gave. The converter's hooks come first."""
    rules = None
    if converter is not None:
        rules = ConverterRules(converter, ConvertingCatalog(converter))
    try:
        return convert(data, kind, rules)
    except Misfit as misfit:
        raise Problem(f"the state does not fit {kind.__name__}: {misfit}") from misfit
