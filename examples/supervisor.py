"""A supervisor: checks run as parallel forks under a deadline, then a person approves a release.

python supervisor.py        (answer y or n)
"""

from dataclasses import dataclass, field

import trio

from amrita_trio import ALIAS, ARCHIVED_NODES, GOTO, NOP, TIMEOUT, Node, Try, WorkflowInterpreter

# How long each pretend check takes, in seconds. The last one misses the deadline.
CHECKS = {"lint": 0.1, "unit tests": 0.3, "soak test": 60.0}
DEADLINE = 1.0


@dataclass
class Report:
    passed: list[str] = field(default_factory=list)


@Node()
async def run_check(name: str, seconds: float, report: Report) -> None:
    await trio.sleep(seconds)
    report.passed.append(name)
    print(f"{name}: passed")


@Node()
async def start_checks(pc: WorkflowInterpreter) -> None:
    for name, seconds in CHECKS.items():
        pc.start_fork(run_check.bind(name, seconds))


@Node()
async def wait_for_checks(pc: WorkflowInterpreter) -> None:
    await pc.wait_all_forks(exclude_self=True)


@Node()
async def stop_stragglers(pc: WorkflowInterpreter, report: Report) -> None:
    await pc.terminate_all_forks(exclude_self=True, grace=0)
    print("out of time:", ", ".join(name for name in CHECKS if name not in report.passed))


@Node(tag="approval")
async def release() -> None:
    print("released")


@Node()
async def hold_back() -> None:
    print("held back")


workflow = (
    start_checks
    >> Try(TIMEOUT(DEADLINE, wait_for_checks)).CATCH(TimeoutError, stop_stragglers)
    >> release
    >> ARCHIVED_NODES(ALIAS(hold_back >> GOTO("done"), "rejected"))
    >> ALIAS(NOP, "done")
).render()


def ask(question: str) -> bool:
    try:
        return input(question).strip().lower() in ("y", "yes")
    except EOFError:
        return False


async def main() -> None:
    report = Report()
    pc = WorkflowInterpreter(workflow, extra_args=(report,))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pc.run)
        await pc.object_io.wait_to_suspend("approval")
        question = f"{len(report.passed)} of {len(CHECKS)} checks passed. Release? [y/N] "
        if not await trio.to_thread.run_sync(ask, question, abandon_on_cancel=True):
            pc.jump_to(pc.find_addr_alias("rejected"))  # The paused node does not run.
        pc.object_io.resume()


if __name__ == "__main__":
    trio.run(main)
