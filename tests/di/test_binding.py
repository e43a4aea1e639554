"""Which value each parameter gets, and for which later calls that choice is kept."""

import functools
from typing import Annotated, Literal

import pytest

from amrita_trio import Depends, DependsResolveFailed
from amrita_trio.di import DependsFactory, Scope
from amrita_trio.di._annotations import Unknown
from amrita_trio.di._binding import Offer, Values
from amrita_trio.di._injector import Injector
from amrita_trio.di._signature import passes_on, read_signature
from amrita_trio.exceptions import DependsDeclarationError, DependsInjectFailed, IllegalState


def injector_with(*args, **kwargs):
    return Injector(Values(args, kwargs), Scope.CALL, 1)


def call(func, *operands, extras=(), named=None, **keywords):
    injector = injector_with(*extras, **(named or {}))
    return injector.start(func, read_signature(func), Values(operands, keywords))


def test_stars_collect_the_operands_that_no_parameter_has_taken():
    def func(first: int, *rest, flag: str, other=7, **more):
        return first, rest, flag, other, more

    assert call(func, "a", 1, "b", flag="f", extra=2) == (1, ("a", "b"), "f", 7, {"extra": 2})


def test_a_parameter_behind_a_star_takes_no_positional_operand():
    assert call(lambda *rest, last="default": (rest, last), 1) == ((1,), "default")


def test_each_default_and_each_keyword_reaches_its_own_parameter():
    def func(a, b="b", c="c", *, d="d", e="e", f="f"):
        return a + b + c + d + e + f

    assert call(func, a="a", extras=(1, 2)) == "abcdef"


async def test_provided_values_follow_the_defaults_in_order():
    def func(a=Depends(lambda: "a"), b="b", c=Depends(lambda: "c"), d="d", e=Depends(lambda: "e")):
        return a + b + c + d + e

    assert await call(func, extras=(1, 2, 3)) == "abcde"


def test_an_operand_that_fits_nothing_goes_to_the_first_parameter_without_another_source():
    def func(has_default: int = 0, *, by_type: bytes, by_name: int, needy: int):
        return has_default, by_type, by_name, needy

    assert call(func, "a", "b", extras=(b"",), named={"by_name": 1}) == (0, b"", 1, "a")


def test_an_int_is_converted_only_if_every_operand_then_has_a_place():
    def func(rate: float = 0.5, name: str = ""):
        return rate, name

    def needy(rate: float = 0.5, *, name: str):
        return rate, name

    assert call(func, 2, "a") == (2, "a")
    assert call(func, 2, b"spare") == (0.5, "")
    assert call(needy, 2, b"wrong") == (0.5, 2)


def test_an_int_is_not_converted_at_the_cost_of_a_parameter_that_it_fits():
    def func(rate: float = 0.5, count: int = 0):
        return rate, count

    assert call(func, 2) == (0.5, 2)
    assert call(func, 2, 3) == (2, 3)


def test_an_int_is_not_converted_only_to_override_a_named_extra():
    def func(rate: float, name: str = ""):
        return rate, name

    assert call(func, 2, named={"rate": 0.5}) == (0.5, "")
    assert call(func, 2, named={"rate": 0.5, "other": 1}) == (0.5, "")
    assert call(func, 2, "a", named={"rate": 0.5, "name": "b"}) == (2, "a")


def test_an_operand_overrides_a_named_extra_only_if_no_other_parameter_needs_it():
    def func(first, second, third):
        return first, second, third

    named = {"first": "x", "second": "y"}
    assert call(func, 1, named=named) == ("x", "y", 1)
    assert call(func, 1, 2, named=named) == (1, "y", 2)
    assert call(func, 1, 2, 3, named=named) == (1, 2, 3)


def test_a_choice_that_went_by_value_is_not_kept_for_other_values_of_that_class():
    def func(wanted: Literal["b"]):
        return wanted

    signature = read_signature(func)
    for extras in ("ab", "ba"):
        assert injector_with(*extras).start(func, signature) == "b"


def test_a_plan_is_kept_for_offers_of_one_shape_and_the_kept_ones_are_bounded():
    def func(wanted: int, other=None):
        return wanted

    def plan_for(*args, **kwargs):
        return Offer(Values(args, kwargs)).plan(func, signature)

    signature = read_signature(func)
    plan = plan_for(1)
    assert plan_for("", 1) is not plan
    assert plan_for(2) is plan
    for number in range(100):
        plan_for(1, **{f"name{number}": None})
    assert len(signature.plans) < 50


def test_an_offer_keeps_the_plan_that_went_by_its_values():
    def func(wanted: Literal["b"]):
        return wanted

    signature = read_signature(func)
    offer = Offer(Values(("b",)))
    assert offer.plan(func, signature) is offer.plan(func, signature)


def test_a_value_whose_class_cannot_be_hashed_is_injected():
    class Meta(type):
        __hash__ = None

    class Odd(metaclass=Meta):
        pass

    def func(wanted: int):
        return wanted

    assert call(func, extras=(Odd(), 1)) == 1
    assert call(func, extras=(2, Odd())) == 2


def test_a_failure_says_why_and_lists_what_was_on_offer():
    def typed(wanted: int):
        pass

    with pytest.raises(DependsResolveFailed, match="nothing is of type int") as raised:
        call(typed)
    assert "by type: nothing; by name: nothing." in str(raised.value)
    with pytest.raises(DependsResolveFailed, match="no annotation") as raised:
        call(lambda wanted: None, extras=("",), named={"other": 1})
    assert "by type: str; by name: 'other'." in str(raised.value)


async def test_a_provider_that_only_passes_a_value_on_is_not_called(log):
    @passes_on
    def provider(value: int):
        log.append("called")

    def func(value=Depends(provider)):
        return value

    assert call(func, extras=("", 7)) == 7
    assert not read_signature(func).runs_providers()
    with pytest.raises(DependsInjectFailed, match="'func' needs 'provider'"):
        await call(func)
    assert log == []


def test_a_signature_lists_its_providers_at_every_depth():
    inner = Depends(lambda: 1)
    outer = Depends(lambda plain, value=inner: 2)
    signature = read_signature(lambda plain, value=outer: None)
    assert list(signature.providers()) == [outer, inner]
    assert signature.runs_providers()
    assert not read_signature(lambda plain: None).runs_providers()


def test_a_bound_signature_lacks_only_the_first_parameter():
    bound = read_signature(lambda self, first, second: None).bound()
    assert [parameter.name for parameter in bound.parameters] == ["first", "second"]


def test_a_signature_is_described_as_ported_programs_expect():
    marker = Depends(lambda: 1)
    described = read_signature(lambda a, b=None, c=marker: None).described()
    kinds = {name: entry["kind"] for name, entry in described["params"].items()}
    assert kinds == {"a": "required", "b": "optional", "c": "factory"}
    assert described["factory_map"] == {"c": marker}


def test_functions_share_a_signature_only_if_they_have_no_defaults():
    def ask():
        def func(value: int):
            pass

        return func

    def one(value: int = 1):
        return value

    def true(value: int = True):
        return value

    assert read_signature(ask()) is read_signature(ask())
    assert type(call(one)) is int
    assert call(true) is True


def test_a_builtin_without_a_signature_is_called_with_nothing():
    assert call(dict, extras=(1,)) == {}


def test_a_decorator_gets_its_arguments_by_name_wherever_that_can_be():
    def spied_on(func):
        return functools.wraps(func)(lambda *args, **kwargs: (args, kwargs))

    assert call(spied_on(lambda a, /, b: None), 1, 2) == ((1,), {"b": 2})
    assert call(spied_on(lambda a, *rest: None), 1, 2) == ((1, 2), {})


def test_two_markers_for_one_parameter_are_refused():
    def func(value: Annotated[int, Depends(int)] = Depends(int)):
        pass

    with pytest.raises(DependsDeclarationError, match="more than one Depends"):
        read_signature(func)


@pytest.mark.parametrize("make", [Depends, DependsFactory])
def test_a_marker_has_only_the_options_that_it_is_given(make):
    def options(marker):
        return marker.cacheable, marker.wrap_to_async, marker.optional

    assert options(make(int)) == (False, False, False)
    assert options(make(int, True)) == (True, False, False)
    assert options(make(int, cacheable=True)) == (True, False, False)
    assert options(make(dependency=int, wrap_to_async=True, optional=True)) == (False, True, True)
    with pytest.raises(TypeError):
        make(int, False, None, True)


def test_markers_of_one_provider_are_distinct_and_can_be_hashed():
    assert len({Depends(int), Depends(int)}) == 2


async def test_provided_extras_last_for_one_run_and_survive_a_change_of_the_others():
    numbers = iter(range(1000, 2000))
    marker = Depends(lambda: next(numbers))
    injector = injector_with("interpreter", marker, named=marker)
    injector.begin()
    await injector.resolve_extras()
    assert not injector.unresolved
    extras = injector.extras
    injector.replace(Values((*extras.args, "added"), extras.kwargs))
    assert injector.extras == Values(("interpreter", 1000, "added"), {"named": 1001})
    assert not injector.unresolved
    with pytest.raises(IllegalState, match="add it before"):
        injector.replace(Values((marker,)))
    injector.begin()
    assert injector.extras == Values(("interpreter", marker, "added"), {"named": marker})
    assert injector.unresolved


def test_a_marker_can_be_added_to_the_extras_before_and_between_runs():
    injector = injector_with("interpreter")
    for _ in range(2):
        injector.replace(Values((Depends(int),)))
        assert injector.unresolved
        injector.begin()
        injector.end()


async def test_a_grandchild_gets_what_the_providers_of_the_present_run_have_given():
    numbers = iter(range(10))
    parent = injector_with("parent", Depends(lambda: next(numbers)), "last", named="parent's")
    child = injector_with("child")
    grandchild = injector_with("grandchild")
    parent.begin()
    await parent.resolve_extras()
    child.inherit_from(parent, Values(("own",), {"named": "child's"}))
    grandchild.inherit_from(child)
    parent.begin()
    await parent.resolve_extras()
    grandchild.begin()
    assert grandchild.extras == Values(("grandchild", "own", 1, "last"), {"named": "child's"})


async def test_a_call_within_a_run_shares_its_values_and_any_other_has_its_own():
    numbers = iter(range(10))

    def func(value=Depends(lambda: next(numbers), use_cache=True)):
        return value

    signature = read_signature(func)
    injector = injector_with("interpreter", Depends(lambda: "provided"))
    injector.begin()
    await injector.resolve_extras()
    within = injector.for_a_call(within_run=True)
    outside = injector.for_a_call(within_run=False)
    assert (within.unresolved, outside.unresolved) == (False, True)
    assert [await each.start(func, signature) for each in (within, injector, outside)] == [0, 0, 1]


async def test_an_extra_cannot_be_or_need_a_provider_that_closes_with_a_call():
    def generator():
        yield "value"

    direct = Depends(generator, scope="call")
    with pytest.raises(DependsInjectFailed, match="no call is in progress"):
        await injector_with(direct).resolve_extras()
    with pytest.raises(DependsInjectFailed, match="the last closes with the call"):
        await injector_with(Depends(lambda value=direct: value)).resolve_extras()


def test_a_marker_among_the_named_extras_has_to_be_resolved_too():
    assert injector_with("plain", named=Depends(int)).unresolved
    assert not injector_with("plain", named="plain").unresolved


def test_a_signature_is_read_again_at_each_call_only_on_request(flags):
    def func(value="as it is now"):
        return value

    earlier = read_signature(lambda value="as it was": None)
    assert injector_with().start(func, earlier) == "as it was"
    flags.NO_DEPENDENCY_META_CACHE = True
    assert injector_with().start(func, earlier) == "as it is now"


def test_a_failure_names_only_what_the_parameters_own_annotation_lacks():
    def func(first: "Absent" = None, *, second: "int"):  # noqa: F821
        pass

    first, second = read_signature(func).parameters
    assert first.missing_names == ("Absent",)
    assert second.missing_names == ()
    with pytest.raises(DependsResolveFailed, match="nothing is of type int"):
        call(func)


def test_a_stand_in_that_python_has_put_into_an_annotation_counts_as_missing():
    def func(value: Unknown("Absent", (), {}) | int):
        pass

    with pytest.raises(DependsResolveFailed, match="uses 'Absent', which is not defined"):
        call(func)


def test_an_operand_passes_over_a_parameter_that_has_a_keyword():
    assert call(lambda first, second: (first, second), 2, first=1) == (1, 2)


def test_an_operand_that_another_parameter_has_taken_is_not_called_missing():
    def greet(name: str, greeting: str):
        pass

    with pytest.raises(DependsResolveFailed, match=r"'greeting'.*has gone to another parameter"):
        call(greet, "Ada")
