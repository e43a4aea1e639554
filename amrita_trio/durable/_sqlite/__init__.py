"""The SQLite backend.

store       ``SQLiteStore`` and its ``Backend``.
memory      The same tables and rules in memory, for simulations.
database    The one connection, and the thread that uses it.
joining     A write within the caller's own transaction.
schema      The tables, and the migrations.
notifier    How an owner hears of signals.
clock       What happens when the machine's clock is set.
run_locks   The locks by which an owner shows that it is alive.
file_lock, presence
            The operating system's locks, which those and the database rely on.
"""
