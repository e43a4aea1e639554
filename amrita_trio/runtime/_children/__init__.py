"""Running the children of FUN_BLOCK, BATCH_RUN, RACE and MAP.

The rules are the tables in ``machine/_child_phases.py``, so read that first. Then:

    scheduler   Starts the children, and turns their endings into events for those tables.
    group       What the children of one step share, and the supervisor of each.
    limiter     The permits of a MAP's ``limit``.
    step        Makes a child's interpreter, and runs a FUN_BLOCK that needs no scheduler.
"""
