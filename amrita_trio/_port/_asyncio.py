"""What to write under Trio for each piece of asyncio."""

from __future__ import annotations

# Each key is one or more names in asyncio, which share the advice.
_ADVICE = {
    "run Runner get_event_loop new_event_loop": "start with trio.run(main), passing the function",
    "get_running_loop": "there is no loop object; use a nursery or trio.to_thread.run_sync()",
    "sleep": "use trio.sleep()",
    "to_thread": "use trio.to_thread.run_sync(), with functools.partial for keywords",
    "run_coroutine_threadsafe": "use trio.from_thread.run()",
    "create_task ensure_future": "use nursery.start_soon(), or pc.start_fork() for a workflow",
    "gather wait as_completed": "start each in a trio.open_nursery(), and have it store its result",
    "TaskGroup": "use trio.open_nursery()",
    "Task Future": "keep a trio.Event for its end, and a trio.CancelScope to cancel it",
    "current_task": "use trio.lowlevel.current_task()",
    "wait_for timeout": "use `with trio.fail_after(seconds):`",
    "timeout_at": "use `with trio.fail_at(deadline):`",
    "TimeoutError": "trio.fail_after() raises trio.TooSlowError",
    "CancelledError": "use trio.Cancelled, and always raise it again",
    "shield": "use `with trio.CancelScope(shield=True):`",
    "Event": "use trio.Event, and a new one in place of clear()",
    "Lock Condition Semaphore": "use Trio's class of the same name",
    "Queue": "use trio.open_memory_channel()",
    "iscoroutine iscoroutinefunction": "use the function of the same name in inspect",
    "create_subprocess_exec create_subprocess_shell": "use trio.run_process()",
    "open_connection": "use trio.open_tcp_stream()",
    "start_server": "use trio.serve_tcp()",
}
ADVICE = {name: advice for names, advice in _ADVICE.items() for name in names.split()}

# Packages that work only under asyncio.
LIBRARIES = {
    "aiofiles": "use trio.open_file() or trio.Path",
    "aiohttp": "use httpx as a client, or Hypercorn as a server",
    "aiosqlite": "call sqlite3 through trio.to_thread.run_sync()",
    "asyncpg": "call a sync driver through trio.to_thread.run_sync()",
    "nest_asyncio": "drop it",
    "pytest_asyncio": "use pytest-trio",
    "uvloop": "drop it",
}

# Dotted names in other packages that run a test under asyncio.
TEST_TOOLS = {
    ("pytest", "mark", "asyncio"): "use pytest.mark.trio, from pytest-trio",
    ("unittest", "IsolatedAsyncioTestCase"): "use pytest-trio",
}
