"""Choosing the class that stored data is loaded as, though classes are moved and renamed."""

from __future__ import annotations

from collections.abc import Callable

from ._catalog import Catalog
from ._forms import Form, Head
from ._hints import Option, fits, member_hints
from ._names import Reference, descendants, name_of, short_name, split
from ._plain import RECORD_TAGS, Expand, body_of, pairs_of
from ._references import find
from ._refusal import Refusal


class ClassChoice:
    """The choice for one head that names a class, at a place with these annotated classes.

    The first of these that can build the data is taken:

    1. The class that the data names, if it fits the annotation.
    2. A *namesake*: a class of the same name among the annotated ones and their subclasses. It is
       taken only with a reason to doubt the named class, as ``_namesake_form`` lists them.
    3. The annotated class, if the annotations named the stored class and have changed since. That
       is taken to be a renaming.
    4. The class that the data names, although it goes against the annotation.
    """

    def __init__(
        self,
        catalog: Catalog,
        head: Head,
        annotated: tuple[type, ...],
        was_annotated: Callable[[Reference], bool] | None,
        expand: Expand | None,
    ) -> None:
        self._catalog = catalog
        self._head = head
        self._tag = head["$"]
        self._reference = head["class"]
        self._annotated = annotated
        self._was_annotated = was_annotated
        self._expand = expand

    def form(self) -> Form:
        """The form of the chosen class. Raises ``Refusal`` if no class will do."""
        named = find(self._reference)
        named_form = self._builder(named) if isinstance(named, type) else None
        if named_form is not None and any(fits(named, kind) for kind in self._annotated):
            return named_form

        module, qualname = split(self._reference)
        may_be_replaced = self._named_by_old_annotations(self._reference)
        form = self._namesake_form(qualname, named_form is None or may_be_replaced)
        if form is None and may_be_replaced:
            form = self._renamed_form()
        if form is None:
            form = named_form
        if form is not None:
            return form

        if named is not None:
            raise Refusal(
                f"was saved as a {qualname} in a way that cannot build that class now. Keep the "
                "kind of the class, and the converter= that it was saved with"
            )
        raise Refusal(
            f"is a {qualname} from {module.rpartition('=')[2] or '__main__'}, and no such class "
            "is loaded. Import it first; if it was renamed, keep the old name as an alias"
        )

    def _builder(self, kind: type) -> Form | None:
        return self._catalog.builder(self._tag, kind)

    def _named_by_old_annotations(self, reference: Reference) -> bool:
        """Whether the annotations have changed since the save, and named this class then."""
        return self._was_annotated is not None and self._was_annotated(reference)

    def _namesake_form(self, qualname: str, may_have_moved: bool) -> Form | None:
        """The form of a namesake, if the named class may have moved or may be the wrong one.

        It may be the wrong one if it was stored with a number, as a local class is. Such numbers
        hold within one process, and another may have given them out in another order.
        """
        has_number = "#" in str(self._reference)
        for kind in self._namesakes(qualname):
            has_same_full_name = short_name(name_of(kind)) == short_name(self._reference)
            if may_have_moved or (has_number and has_same_full_name):
                form = self._builder(kind)
                if form is not None:
                    return form
        return None

    def _namesakes(self, qualname: str) -> list[type]:
        """The annotated namesakes come first, and then their subclasses, the newest first."""
        candidates: list[type] = []
        for kind in self._annotated:
            if kind is not object:
                candidates += reversed(list(descendants(kind)))
        # The name of a parametrised model, such as "Page[shop.Item]", may have dots of its own. So
        # all that follows "<locals>." is tried before the part that follows the last dot.
        for name in (qualname.rpartition("<locals>.")[2], qualname.rpartition(".")[2]):
            namesakes = [kind for kind in candidates if kind.__name__ == name]
            if namesakes:
                return sorted(namesakes, key=lambda kind: kind not in self._annotated)
        return []

    def _renamed_form(self) -> Form | None:
        """The form of the annotated class that has replaced the named one, if only one can have."""
        builders = map(self._builder, self._annotated)
        forms = [form for form in builders if form is not None]
        if len(forms) > 1 and self._tag in RECORD_TAGS:
            # In a union, it has to be a member that is new and that has all the stored fields.
            body = body_of(self._head, self._expand)
            stored_fields = {key for key, _ in pairs_of(body) if key[0] not in ".+"}
            forms = [form for form in forms if self._could_replace(form.kind, stored_fields)]
        return forms[0] if len(forms) == 1 else None

    def _could_replace(self, kind: type, stored_fields: set[str]) -> bool:
        if self._named_by_old_annotations(name_of(kind)):
            return False
        return stored_fields <= member_hints(Option(kind)).keys()
