"""One claimed run, from loading it to its last save. Begin with ``claimed_run.py``.

Its ``ClaimedRun`` puts the other parts together, and runs for as long as it may:

    next_move         The table that says whether a run that has halted goes on, or how it ends.
    saver             ``RunSaver`` makes each commit, and delivers the signals that come back.
    document          ``RunDocument`` is the run's position, in the form in which it is stored.
    history           ``History`` records the steps, and says why a run has failed.
    output            ``OutputRecorder`` collects what the run yields, and retracts it if need be.
    progress          ``ProgressTracker`` shows the output and the steps in flight between saves.
    clock             ``StoreClock`` tells the store's time.
    whole_documents   ``WholeDocuments`` lets a user's own store stand in for a bundled one.
"""
