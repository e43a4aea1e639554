"""The manual's rules for signals. They are the same for ``pc.send`` and for ``store.send``.

``SignalRules`` has the tests that every inbox must pass. The two classes that derive from it supply
the run, in memory or in each database, and add what the manual says of that kind alone.
"""

import pytest

from amrita_trio import (
    BATCH_RUN,
    RACE,
    SLEEP,
    SUSPEND,
    TIMEOUT,
    WAIT,
    Node,
    SignalRefused,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable import UnknownRun
from amrita_trio.machine import _admission
from tests.support.durable import Notes, keep, note
from tests.support.signalled_runs import RunInMemory, StoredRun
from tests.support.store import store_fixture, wall_fixture  # noqa: F401

DAY = 86_400


@pytest.fixture
def room_for_three(monkeypatch):
    monkeypatch.setattr(_admission, "MAX_SIGNALS", 3)


def take(name, timeout=None):
    return WAIT(name, timeout, into=keep)


def take_as(label, name):
    async def keep_labelled(operand, state: Notes):
        state.seen.append(f"{label} got {operand}")

    return WAIT(name, into=Node(keep_labelled, tag=label))


def take_or_note_late(name, timeout):
    return Try(take(name, timeout)).CATCH(TimeoutError, note("late"))


async def wait_named(run, name):
    [wait] = [wait for wait in await run.waits() if wait.name == name]
    return wait


async def assert_refused(run, name, **options):
    with pytest.raises(SignalRefused):
        await run.send(name, "refused", **options)


class SignalRules:
    """A test that sets the time asks for ``mock_clock``, which makes that Trio's clock."""

    # Order

    async def test_early_signals_are_kept_and_each_is_taken_once_in_order(self, run):
        await run.begin(WAIT("go") >> take("a") >> take("b") >> take("a") >> take("a"))
        for name, value in [("a", 1), ("a", 2), ("b", 3)]:
            assert await run.send(name, value) is True
        assert await run.look() == []
        await run.send("go")
        assert await run.look() == [1, 3, 2]

    async def test_an_early_signal_is_kept_for_a_later_run(self, run):
        await run.begin(SUSPEND >> SUSPEND >> take("a"))
        await run.send("a", 1)
        assert await run.look() == []
        assert await run.look() == [1]

    async def test_the_oldest_open_wait_takes_the_signal(self, run):
        await run.begin(BATCH_RUN(WAIT("go") >> take_as("younger", "a"), take_as("older", "a")))
        await run.send("go")
        await run.look()
        await run.send("a", 1)
        assert await run.look() == ["older got 1"]
        await run.send("a", 2)
        assert await run.look() == ["older got 1", "younger got 2"]

    async def test_the_children_of_an_instruction_can_send_to_each_other(self, run):
        async def tell(pc: WorkflowInterpreter):
            pc.send("a", "from a sibling")

        assert await run.begin(BATCH_RUN(take("a"), Node(tell))) == ["from a sibling"]

    # Keys

    async def test_a_key_counts_once_whatever_the_name_and_even_after_it_is_taken(self, run):
        await run.begin(take("a") >> take("a") >> take("b"))
        assert await run.send("a", 1, key="k") is True
        assert await run.send("a", 2, key="k") is False
        assert await run.look() == [1]
        assert await run.send("a", 3, key="k") is False
        assert await run.send("b", 4, key="k") is False
        assert await run.send("a", 5, key="other") is True
        assert await run.look() == [1, 5]

    async def test_a_refusal_does_not_use_up_the_key(self, run):
        await run.begin(take("a"))
        await assert_refused(run, "a", key="k", wait_id="no such wait")
        assert await run.send("a", 1, key="k") is True

    async def test_a_repeated_answer_is_dropped_and_not_refused(self, run):
        await run.begin(take("a") >> take("a"))
        wait = await wait_named(run, "a")
        assert await run.send("a", 1, key="k", wait_id=wait.id) is True
        assert await run.look() == [1]
        assert await run.send("a", 1, key="k", wait_id=wait.id) is False

    # wait_id

    async def test_a_wait_id_passes_over_an_older_wait(self, run):
        await run.begin(BATCH_RUN(take_as("older", "a"), WAIT("go") >> take_as("younger", "a")))
        older = await wait_named(run, "a")
        await run.send("go")
        await run.look()
        [younger] = [wait for wait in await run.waits() if wait.id != older.id]
        await run.send("a", 1, wait_id=younger.id)
        assert await run.look() == ["younger got 1"]

    @pytest.mark.parametrize("answer_has_the_id", [True, False])
    async def test_an_old_yes_cannot_open_a_new_gate(self, run, answer_has_the_id):
        await run.begin(take("a") >> take("a"))
        first = await wait_named(run, "a")
        await run.send("a", 1, wait_id=first.id if answer_has_the_id else None)
        await assert_refused(run, "a", wait_id=first.id)  # The run has not looked yet.
        assert await run.look() == [1]
        await assert_refused(run, "a", wait_id=first.id)
        assert await run.look() == [1]

    async def test_a_signal_without_an_id_answers_only_the_oldest_wait(self, run):
        await run.begin(BATCH_RUN(take_as("older", "a"), WAIT("go") >> take_as("younger", "a")))
        older = await wait_named(run, "a")
        await run.send("go")
        await run.look()
        [younger] = [wait for wait in await run.waits() if wait.id != older.id]
        await run.send("a", 1)
        await assert_refused(run, "a", wait_id=older.id)
        await run.send("a", 2, wait_id=younger.id)
        assert sorted(await run.look()) == ["older got 1", "younger got 2"]

    async def test_a_wait_id_must_be_that_of_a_wait_for_this_name(self, run):
        await run.begin(BATCH_RUN(take("a"), take("b"), SLEEP(DAY)))
        await assert_refused(run, "a", wait_id=(await wait_named(run, "b")).id)
        await assert_refused(run, "a", wait_id=(await wait_named(run, None)).id)
        await assert_refused(run, "a", wait_id="no such wait")
        assert await run.look() == []

    async def test_the_id_of_a_wait_that_has_been_left_is_refused(self, run):
        await run.begin(RACE(WAIT("a"), WAIT("b")) >> take("b"))
        loser = await wait_named(run, "b")
        await run.send("a")
        await run.look()
        await assert_refused(run, "b", wait_id=loser.id)

    # Waits that are left

    async def test_the_signal_of_a_races_loser_stays_for_the_next_wait(self, run):
        await run.begin(RACE(WAIT("b"), WAIT("a")) >> take("b"))
        await run.send("a", 1)
        await run.send("b", 2)
        assert await run.look() == [2]

    async def test_a_signal_with_the_id_of_a_races_loser_is_dropped(self, run, caplog):
        await run.begin(RACE(WAIT("b"), WAIT("a")) >> take("b"))
        loser = await wait_named(run, "b")
        await run.send("a", 1)
        await run.send("b", 2, wait_id=loser.id)
        assert await run.look() == []
        assert "signal 'b' is dropped" in caplog.text

    async def test_the_signal_of_a_cancelled_child_can_go_to_its_siblings_finally(self, run):
        cleaning_up = Try(WAIT("never")).FINALLY(take_as("finally", "b"))
        await run.begin(RACE(take_as("loser", "b"), cleaning_up, WAIT("a")))
        await run.send("a")
        await run.send("b", 1)
        assert await run.look() == ["finally got 1"]

    # Deadlines

    @pytest.mark.parametrize(
        ("offset", "seen"), [(-1, ["x"]), (0, ["late", "x"]), (1, ["late", "x"])]
    )
    async def test_a_signal_wins_only_before_the_deadline_however_late_the_run_looks(
        self, run, mock_clock, offset, seen
    ):
        await run.begin(take_or_note_late("a", 60) >> take("a"))
        deadline = (await wait_named(run, "a")).deadline
        run.set_time(deadline + offset)
        await run.send("a", "x")
        run.set_time(deadline + DAY)
        assert await run.look() == seen

    @pytest.mark.parametrize(("offset", "seen"), [(-1, ["x"]), (0, ["late"]), (1, ["late"])])
    async def test_a_wait_id_is_good_only_before_the_deadline(self, run, mock_clock, offset, seen):
        await run.begin(take_or_note_late("a", 60) >> take("a"))
        wait = await wait_named(run, "a")
        run.set_time(wait.deadline + offset)
        if offset < 0:
            await run.send("a", "x", wait_id=wait.id)
        else:
            await assert_refused(run, "a", wait_id=wait.id)
        run.set_time(wait.deadline + DAY)
        assert await run.look() == seen

    async def test_a_wait_with_no_time_takes_a_signal_that_is_there_already(self, run, mock_clock):
        await run.begin(WAIT("go") >> take_or_note_late("a", 0) >> take_or_note_late("a", 0))
        await run.send("a", "x")
        await run.send("go")
        assert await run.look() == ["x", "late"]

    async def test_a_signal_that_is_too_late_for_the_oldest_wait_goes_to_the_next(
        self, run, mock_clock
    ):
        await run.begin(BATCH_RUN(take_or_note_late("a", 60), WAIT("go") >> take_as("next", "a")))
        deadline = (await wait_named(run, "a")).deadline
        await run.send("go")
        await run.look()
        [unhurried] = [wait for wait in await run.waits() if wait.deadline is None]
        run.set_time(deadline)
        await run.send("a", 1)
        await assert_refused(run, "a", wait_id=unhurried.id)
        assert sorted(await run.look()) == ["late", "next got 1"]

    @pytest.mark.parametrize(("offset", "seen"), [(-1, ["x"]), (1, ["slept"])])
    async def test_a_race_goes_to_the_wait_that_ended_first(self, run, mock_clock, offset, seen):
        await run.begin(RACE(SLEEP(60) >> note("slept"), take("a")))
        deadline = (await wait_named(run, None)).deadline
        run.set_time(deadline + offset)
        await run.send("a", "x")
        run.set_time(deadline + DAY)
        assert await run.look() == seen

    async def test_a_timeout_around_a_wait_goes_by_when_the_run_looks(self, run, mock_clock):
        timed = Try(TIMEOUT(60, take("a", DAY))).CATCH(TimeoutError, note("late"))
        await run.begin(timed >> take("a"))
        deadline = (await wait_named(run, "a")).deadline
        await run.send("a", "x")
        run.set_time(deadline)
        assert await run.look() == ["late", "x"]

    # A full inbox

    async def fill(self, run):
        for _ in range(3):
            await run.send("stray")

    async def test_a_full_inbox_refuses_a_signal_until_one_is_taken(self, run, room_for_three):
        await run.begin(SUSPEND >> WAIT("stray") >> WAIT("end"))
        await self.fill(run)
        with pytest.raises(SignalRefused, match="inbox is full, with 3 signals"):
            await run.send("stray", key="k")
        await run.look()
        assert await run.send("stray", key="k") is True

    @pytest.mark.parametrize("has_the_id", [True, False])
    async def test_a_full_inbox_takes_one_signal_for_each_open_wait(
        self, run, room_for_three, has_the_id
    ):
        await run.begin(BATCH_RUN(take("a"), take("a")) >> take("a"))
        await self.fill(run)
        for number, wait in enumerate(await run.waits()):
            assert await run.send("a", number, wait_id=wait.id if has_the_id else None) is True
        with pytest.raises(SignalRefused, match="inbox is full"):
            await run.send("a", "one too many")
        assert sorted(await run.look()) == [0, 1]

    async def test_a_full_inbox_refuses_a_signal_for_a_wait_whose_time_is_up(
        self, run, room_for_three, mock_clock
    ):
        await run.begin(take_or_note_late("a", 60))
        await self.fill(run)
        run.set_time((await wait_named(run, "a")).deadline)
        with pytest.raises(SignalRefused, match="inbox is full"):
            await run.send("a")
        assert await run.look() == ["late"]


class TestInMemory(SignalRules):
    """``pc.send``."""

    @pytest.fixture
    def run(self, nursery, mock_clock):
        return RunInMemory(nursery, mock_clock)

    async def test_a_signal_after_the_end_is_for_the_next_run_unless_it_is_reset(self, run):
        await run.begin(take("a"))
        await run.send("a", 1)
        await run.look()
        await run.send("a", 2)
        assert await run.look() == [1, 2]
        await run.send("a", 3, key="k")
        run.pc.reset()
        assert await run.look() == [1, 2]
        assert await run.send("a", 4, key="k") is True

    async def test_a_cancelled_child_is_not_listed_during_its_siblings_finally(self, run):
        cleaning_up = Try(WAIT("never")).FINALLY(take_as("finally", "b"))
        await run.begin(RACE(take_as("loser", "b"), WAIT("go") >> cleaning_up, WAIT("a")))
        loser = await wait_named(run, "b")
        await run.send("go")
        await run.look()
        await run.send("a")
        await run.look()
        assert (await wait_named(run, "b")).id != loser.id
        await run.send("b", 1)
        assert await run.look() == ["finally got 1"]

    async def test_a_wait_is_not_listed_from_its_deadline_on(self, run, mock_clock):
        await run.begin(take_or_note_late("a", 60))
        run.set_time(59)
        assert len(await run.waits()) == 1
        run.set_time(60)
        assert await run.waits() == []


class TestStored(SignalRules):
    """``store.send``, on SQLite and on PostgreSQL."""

    @pytest.fixture
    def run(self, store, wall):
        return StoredRun(store, wall)

    async def test_a_run_that_has_never_been_saved_is_unknown(self, run):
        with pytest.raises(UnknownRun):
            await run.send("a")

    async def test_a_finished_run_refuses_but_still_knows_its_keys(self, run):
        await run.begin(take("a"))
        await run.send("a", 1, key="k")
        assert await run.look() == [1]
        with pytest.raises(SignalRefused, match="has finished"):
            await run.send("a")
        assert await run.send("a", key="k") is False

    async def test_a_run_refuses_from_the_moment_that_it_is_told_to_cancel(self, run):
        await run.begin(Try(take("a")).FINALLY(note("cleaned up")))
        await run.store.cancel("run")
        for _ in ("before its FINALLY", "after"):
            with pytest.raises(SignalRefused, match="has been cancelled"):
                await run.send("a")
            assert await run.look() == ["cleaned up"]

    async def test_a_failed_run_keeps_a_signal_for_its_retry(self, run):
        with pytest.raises(OSError):
            await run.begin(note("flaky", OSError()) >> take("a"))
        assert await run.send("a", 1) is True
        assert await run.look() == ["flaky", 1]

    async def test_the_awaited_signal_makes_a_run_with_a_full_inbox_due(self, run, room_for_three):
        await run.begin(take("a"))
        await self.fill(run)
        assert (await run.store.inspect_run("run")).due is None
        await run.send("a")
        assert (await run.store.inspect_run("run")).due is not None
