"""How pydantic lays out its models and classes, beyond what its public interface shows.

That interface can make a model only by validating it or by ``model_construct``, which fills in
defaults and calls ``model_post_init``. And it can read one only by serialising it, which applies
aliases and leaves out private attributes. Neither gives back the model that was saved. So a model
is read and built through its slots, as pickle does it.

If a model no longer has these slots, it is refused with a message that says so, and can still be
saved by a converter's hook. A slot that a later pydantic adds is saved as an extra attribute. Each
other function here says what it falls back on.
"""

from __future__ import annotations

import inspect
import operator
import sys
from collections.abc import Mapping
from typing import Any

FIELDS_SET = "__pydantic_fields_set__"
EXTRAS = "__pydantic_extra__"
PRIVATE = "__pydantic_private__"
SLOTS = ("__dict__", FIELDS_SET, EXTRAS, PRIVATE)

_GENERIC_METADATA = "__pydantic_generic_metadata__"
_read_slots = operator.attrgetter(*SLOTS)


def is_model(kind: Any) -> bool:
    """Whether this is a model of pydantic 2. A model that is not recognised has no stored form."""
    return hasattr(kind, _GENERIC_METADATA)


def is_root_model(kind: type) -> bool:
    return bool(getattr(kind, "__pydantic_root_model__", False))


def is_model_or_dataclass(kind: type) -> bool:
    """Whether pydantic validates the fields of this class."""
    return hasattr(kind, "__pydantic_validator__")


def has_known_slots(model: type) -> bool:
    """Whether the model keeps its content where ``SLOTS`` says."""
    return all(hasattr(model, name) for name in (*SLOTS, "__private_attributes__"))


def private_attributes(model: Any) -> Mapping[str, Any]:
    """The ``PrivateAttr`` of each private attribute that the model declares, by name."""
    declared: Mapping[str, Any] = model.__private_attributes__
    return declared


def copy_slots(instance: Any) -> list[Any]:
    """A shallow copy of what each of ``SLOTS`` holds. The last two may hold None."""
    return [None if content is None else content.copy() for content in _read_slots(instance)]


def write_slots(instance: Any, contents: tuple[Any, Any, Any, Any], is_root: bool) -> None:
    """Put the contents into ``SLOTS``, even if the model is frozen."""
    for slot, content in zip(SLOTS, contents, strict=True):
        # A root model has None as a class attribute in place of the last two slots.
        if content is not None or not is_root:
            object.__setattr__(instance, slot, content)


def private_values(instance: Any) -> dict[str, Any]:
    return getattr(instance, PRIVATE) or {}


def clear_private_values(instance: Any) -> None:
    """Make ``model_post_init`` fill in the defaults, which it does only if there are no values."""
    object.__setattr__(instance, PRIVATE, None)


def has_users_post_init(model: type) -> bool:
    """Whether the model has a ``model_post_init`` that is not pydantic's own.

    To fill in private attributes, pydantic wraps the user's method or puts in one of its own. If
    that is taken for the user's, a private attribute that cannot be saved is left out and gets its
    default at a load, where it would have been refused.
    """
    for base in model.__mro__:
        method = vars(base).get("model_post_init")
        if not method or base.__module__ == "pydantic.main":
            continue
        if inspect.unwrap(method).__name__ != "init_private_attributes":
            return True
    return False


def parametrisation_of(kind: type) -> tuple[Any, tuple[Any, ...]] | None:
    """``(Page, (Item,))`` for the class that pydantic has made for ``Page[Item]``, or else None.

    Without this, such a class is stored by its name, and the loading process must have made it.
    """
    metadata = vars(kind).get(_GENERIC_METADATA) or {}
    if metadata.get("origin") is None:
        return None
    return metadata["origin"], metadata["args"]


def is_generic_model(kind: type) -> bool:
    """Whether this is a model that still has type parameters, such as ``Page``."""
    return bool(vars(kind).get(_GENERIC_METADATA, {}).get("parameters"))


def base_names(kind: type) -> set[str]:
    """The names of pydantic's own classes among a class and its bases."""
    return {
        base.__name__
        for base in kind.__mro__
        if base.__module__.partition(".")[0] in ("pydantic", "pydantic_core")
    }


def is_url(kind: type) -> bool:
    """Since pydantic 2.10, URLs have only private bases in common. An unknown URL is refused."""
    return bool(base_names(kind) & {"Url", "MultiHostUrl", "_BaseUrl", "_BaseMultiHostUrl"})


def is_time_zone(kind: type) -> bool:
    """Whether this is the zone of a parsed datetime. If unknown, it is stored as a fixed offset."""
    return kind.__name__ == "TzInfo" and kind.__module__.startswith("pydantic_core")


def make_time_zone(seconds: int) -> Any:
    """Pydantic's time zone with this offset, or None if pydantic is not loaded."""
    core = sys.modules.get("pydantic_core")
    return None if core is None else core.TzInfo(seconds)


def fields_and_config(kind: type) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
    """Each ``FieldInfo`` by name, and the ``ConfigDict``, of a model or a pydantic dataclass.

    Only a model has public attributes for these. Without them, typed JSON reaches the dataclass's
    validation without our own checks of its fields.
    """
    fields: Any = getattr(kind, "__pydantic_fields__", None) or getattr(kind, "model_fields", {})
    config: Any = getattr(kind, "model_config", None) or getattr(kind, "__pydantic_config__", {})
    return fields, config


def has_early_validator_method(kind: Any, field_name: str) -> bool:
    """Whether a decorated method of the class sees the field's input before pydantic does.

    If the decorators cannot be read, the answer is True, which leaves the input to pydantic alone.
    """
    try:
        decorators = kind.__pydantic_decorators__
        applying = [*decorators.model_validators.values(), *decorators.root_validators.values()]
        for decorator in (*decorators.field_validators.values(), *decorators.validators.values()):
            if field_name in decorator.info.fields or "*" in decorator.info.fields:
                applying.append(decorator)
        return any(decorator.info.mode != "after" for decorator in applying)
    except AttributeError:
        return True
