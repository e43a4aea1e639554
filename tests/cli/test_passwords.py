"""Which texts count as a password, and where they are masked."""

import pytest

from amrita_trio._cli.console import Console
from amrita_trio._cli.passwords import Passwords
from tests.support.command_line import cli_fixture  # noqa: F401 - a fixture


@pytest.fixture(autouse=True)
def no_password_in_the_environment(monkeypatch):
    monkeypatch.delenv("PGPASSWORD", raising=False)


def of(password):
    return Passwords([f"postgresql://ada:{password}@db/shop"])


@pytest.mark.parametrize(("password", "shown"), [("1234567", "x1234567x"), ("12345678", "x***x")])
def test_a_password_is_masked_within_a_word_from_eight_characters(password, shown):
    assert of(password).hide(f"x{password}x") == shown


def test_a_piece_of_a_password_is_masked_in_a_message_unless_it_is_tiny_or_public():
    passwords = of("ab;xyz;shop;wxyz")
    assert passwords.hide("ab xyz shop wxyz", message=True) == "ab *** shop ***"
    assert passwords.hide("ab xyz shop wxyz") == "ab xyz shop wxyz"


def test_a_password_that_is_also_public_is_masked_only_in_its_place():
    assert of("ada").hide("ada is ada:ada@db", message=True) == "ada is ada:***@db"


def test_one_password_does_not_make_another_public():
    passwords = Passwords(["postgresql://ada:first@db/shop?sslpassword=second"])
    assert passwords.hide("first second", message=True) == "*** ***"


@pytest.mark.parametrize("template", ["{}", '"{}'])
def test_a_password_is_masked_as_repr_spells_it(monkeypatch, template):
    monkeypatch.setenv("PGPASSWORD", "it's\\a secret")
    quoted = repr(template.format("it's\\a secret"))
    assert Passwords([]).hide(quoted)[1:-1] == template.format("***")


def test_a_password_that_begins_with_another_is_masked_whole():
    passwords = Passwords(["password=12345678", "password=12345678abc"])
    assert passwords.hide("12345678abc") == "***"


def test_the_password_of_any_url_is_masked():
    text = "see https://bob:hunter2@host/a?pwd=abc&x=1"
    assert Passwords([]).hide(text) == "see https://bob:***@host/a?pwd=***&x=1"


def test_a_short_password_in_a_rejected_argument_is_masked(cli):
    status, _, err = cli("runs", "password = abc")
    assert status == 2
    assert err.endswith("unrecognized arguments: password = ***\n")


def test_a_wide_character_takes_two_columns_of_a_table(capsys):
    Console(Passwords([])).table([("茶", 1), ("abc", 2), ("", 3)])
    assert capsys.readouterr().out == "茶   1\nabc  2\n-    3\n"
