import pytest


@pytest.mark.timeout(300)
def test_every_run_ends_as_an_undisturbed_one_does(postgres):
    from .chaos import chaos  # noqa: PLC0415 - it needs psycopg, which the fixture has looked for

    assert sum(chaos(runs=25, rounds=1, seed=1).values()) >= 2
