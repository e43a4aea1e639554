"""A state may use pydantic's types that only stand for others, such as ``AwareDatetime``."""

import dataclasses
import datetime as dt
import json

import pydantic
import pytest

from amrita_trio import SnapshotError
from amrita_trio.durable._state.keeper import StateKeeper

INPUTS = [
    (pydantic.AwareDatetime, "2026-01-31T17:30:00+01:00"),
    (pydantic.AwareDatetime, "2026-01-31T17:30:00Z"),
    (pydantic.NaiveDatetime, "2026-01-31T17:30:00"),
    (pydantic.PastDatetime, "2001-01-31T17:30:00"),
    (pydantic.FutureDatetime, "2999-01-31T17:30:00Z"),
    (pydantic.PastDate, "2001-01-31"),
    (pydantic.FutureDate, "2999-01-31"),
    (pydantic.IPvAnyAddress, "192.0.2.1"),
    (pydantic.IPvAnyAddress, "2001:db8::1"),
    (pydantic.IPvAnyInterface, "192.0.2.1/24"),
    (pydantic.IPvAnyNetwork, "192.0.2.0/24"),
    (pydantic.Json, '{"a": [1]}'),
]


def saved_and_loaded(state):
    keeper = StateKeeper(state, None)
    assert keeper.scan(60)
    root, parts = keeper.drain()
    return StateKeeper(state, None).load(json.loads(root), parts)


@pytest.mark.parametrize(("hint", "text"), INPUTS)
def test_the_value_comes_back(hint, text):
    model = pydantic.create_model(
        "Booking", one=(hint, ...), many=(list[hint], ...), maybe=(hint | None, None)
    )
    state = model(one=text, many=[text])
    back = saved_and_loaded(state)
    assert back == state
    assert type(back.one) is type(state.one)
    assert str(back.one) == str(state.one)


def test_an_email_address_comes_back():
    # In a model, this annotation would need the email-validator package.
    @dataclasses.dataclass
    class Customer:
        email: pydantic.EmailStr

    assert saved_and_loaded(Customer("ada@example.com")).email == "ada@example.com"


def test_a_future_date_still_loads_once_it_has_passed():
    model = pydantic.create_model("Offer", until=(pydantic.FutureDate, ...))
    state = model.model_construct(until=dt.date(2001, 1, 31))
    assert saved_and_loaded(state).until == dt.date(2001, 1, 31)


def test_a_namesake_of_the_users_is_not_taken_for_pydantics():
    class PastDate:
        pass

    @dataclasses.dataclass
    class Booking:
        day: PastDate

    with pytest.raises(SnapshotError, match="PastDate, which has no stored form"):
        saved_and_loaded(Booking(PastDate()))
