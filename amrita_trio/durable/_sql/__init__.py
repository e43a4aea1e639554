"""The rules of a store, written once in SQL that both databases understand.

To learn who may write a run, read ``ownership.py``. From the top down:

    store                      The public methods.
    handle, lease_manager      What an owner saves through, and what keeps its leases alive.
    ownership, claim_endings   Who may write a run, and what the end of a claim does to its row.
    queues, following          Which runs a worker takes next.
    operations, signals, pausing, retrying, pruning, records, stats, workers
                               What the store's methods do, each as functions of one transaction.
    results, output_readers    Waiting for a run's end, and following its output.
    many_runs, run_filter, batches
                               Finding the runs that a filter matches, and acting on them all.
    editing, forking           The repairs that call the user's code between two transactions.
    saves                      Writing and reading a whole save.
    runs, documents, waits, history, output, in_flight, checkpoints
                               One table or column each.
    backend, notifier, schema  What a database has to provide.
    joining                    A write within the caller's own transaction.
    jobs                       The thread in which a backend runs its transactions.
"""
