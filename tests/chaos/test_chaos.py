import pytest

from tests.chaos.bank import Bank
from tests.chaos.storm import chaos


@pytest.mark.timeout(400)
@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_nothing_is_paid_twice_and_every_run_finishes_or_says_why_not(database, request):
    if database == "postgres":
        request.getfixturevalue("postgres")  # It skips the test if no server can be had.
    tally = chaos(runs=25, rounds=1, seed=1, database_name=database)
    assert sum(count for what, count in tally.items() if what.startswith("faults")) >= 2
    assert tally["retries"] and tally["repeats that the bank ignored"]


@pytest.mark.parametrize(
    ("second", "complaint"),
    [(("key 2", "run", "charge"), "happened twice"), (("key 1", "run", "refund"), "share a key")],
)
def test_the_bank_notices(tmp_path, second, complaint):
    bank = Bank(tmp_path / "bank")
    for _ in range(2):
        bank.request("key 1", "run", "charge")
    assert bank.audit() == {"run": {"charge"}}
    bank.request(*second)
    with pytest.raises(AssertionError, match=complaint):
        bank.audit()
