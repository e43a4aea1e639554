"""Workers, which claim due runs from a store and run them.

From the outside in:

    worker       ``run_worker``, and how a worker stops.
    dispatcher   Finds the runs that are due, and owns the worker's claims.
    claim        One claim: it loads the run, runs it, and says how the claim has ended.
"""
