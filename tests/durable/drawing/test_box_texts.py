"""How much of a long text the stored diagram of a run keeps."""

import pytest

from amrita_trio import to_mermaid
from amrita_trio.durable import SQLiteStore, run_durable
from tests.support.durable import Notes


@pytest.mark.parametrize(("length", "dots"), [(100, ""), (101, "#46;#46;#46;")])
async def test_a_text_is_cut_at_a_hundred_characters(log, tmp_path, length, dots):
    node = log.node("x" * length)
    with SQLiteStore(tmp_path / "runs.db", synchronous="NORMAL") as store:
        await run_durable(node, store, run_id="run", state=Notes())
        assert f'["{"x" * 100}{dots}"]' in await store.diagram("run")
    assert f'["{"x" * length}"]' in to_mermaid(node)
