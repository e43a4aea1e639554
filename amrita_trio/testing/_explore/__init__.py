"""Finding faults and races in users' workflows: ``explore`` and ``state_machine``.

A user's *scenario* sets a run up, yields it, and checks the result. A *trial* plays the scenario
once, with faults injected at *fault points*, which the manual calls places. Its *schedule* says in
which order the tasks run.

    search.py, state_machine.py     The two front ends, which choose the faults of each trial.
    exploration.py, report.py       What the trials of one ``explore`` share, and what they covered.
    schedules.py                    A schedule, as a list of named switches.
    schedule_search.py              Which schedules ``explore`` tries, and how it shrinks one.
    schedule_strategy.py            Which schedules the state machine draws.
    scheduler.py                    The choices that a real run has, and how a trial makes them.
    interleaving.py                 Names the tasks, and tells what each has done.
    trial_runner.py                 One trial: runs the workflow and injects the faults.
    fault_points.py                 Finds and names the fault points of a run.
    subject.py, durable_subject.py  One interface to an interpreter and to a durable run.
    signal_sender.py                Sends the signals that the user has listed.
    threads.py                      Makes worker threads take turns.
    simulation.py, internals.py     Make a Trio run repeatable.
    scenario.py                     The public records, and the driving of a scenario's generator.
    expected_errors.py              Tells the errors that a fault explains from real failures.
    findings.py                     Checks the choice of faults, and words a failure.
"""
