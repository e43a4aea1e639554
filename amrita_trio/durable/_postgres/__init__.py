"""The PostgreSQL backend. Read it in this order, from the top down:

store               opens a store, and gives each kind of job to its own connection worker
connection_worker   queues jobs, tries them again, and finds out what became of a lost COMMIT
transaction         serves a batch of jobs in two round trips
optimistic, bulk    the variants for a lone step, and for a job with much data
joining             the variant for a write within the caller's own transaction
connection          sends many statements as one message, and waits for the answers
values              writes parameters and reads columns
address, libpq      parse the connection string, and connect

``schema`` and ``rights`` run once, when a store is opened. ``notifier`` wakes other processes.
"""
