"""One claimed run, from loading it to its last save.

claimed_run       ``ClaimedRun`` puts the parts together, and runs for as long as it may
next_move         the table that says whether a run that has halted goes on, or how it ends
saver             ``RunSaver`` makes each commit, and delivers the signals that come back
document          ``RunDocument`` is the run's position in the form in which it is stored
history           ``History`` records the steps, and says why a run has failed
clock             ``StoreClock`` tells the store's time
whole_documents   lets a user's own ``Store`` stand in for a bundled one
"""
