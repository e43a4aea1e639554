"""What ``open_store`` does without psycopg, and how ``run_durable`` waits for a claim."""

import itertools
import sys

import pytest
import trio

from amrita_trio.durable import RunOwned, StoreError, open_store
from amrita_trio.durable._opening import as_libpq_reads_it
from tests.support.durable import go, note


async def test_postgres_without_psycopg_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "amrita_trio.durable._postgres.store", None)
    with pytest.raises(StoreError, match=r"amrita-trio\[postgres\]"):
        async with open_store("postgresql://127.0.0.1/shop"):
            pass


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("'dbname=shop'", "dbname=shop"),
        (' " dbname=shop " ', "dbname=shop"),
        ("'dbname=shop\"", "'dbname=shop\""),
        ("dbname='shop'", "dbname='shop'"),
        ("dbname=food", "dbname=food"),
    ],
)
def test_only_a_matching_pair_of_quotes_around_the_whole_is_stripped(text, expected):
    assert as_libpq_reads_it(text) == expected


class AlwaysOwned:
    def __init__(self):
        self.tries = []

    def claim(self, run_id):
        self.tries.append(trio.current_time())
        assert len(self.tries) < 100
        raise RunOwned(run_id)


@pytest.mark.parametrize(
    ("options", "pauses"),
    [({}, []), ({"claim_timeout": 1}, [0.01, 0.02, 0.04, 0.08, 0.16, 0.25, 0.25, 0.19])],
)
async def test_a_claim_is_tried_less_and_less_often_and_last_at_its_deadline(
    autojump_clock, options, pauses
):
    await trio.sleep(7)
    store = AlwaysOwned()
    with pytest.raises(RunOwned):
        await go(note("a"), store, **options)
    gaps = [later - earlier for earlier, later in itertools.pairwise(store.tries)]
    assert gaps == pytest.approx(pauses)
