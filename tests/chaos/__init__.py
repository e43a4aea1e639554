"""Three worker processes, under every trouble that a service meets.

python -m tests.chaos [RUNS [ROUNDS [SEED]]] [--sqlite | --pgbouncer]

Machines fail: workers are killed, stopped and frozen, and the database drops its connections and
crashes. Meanwhile bad runs do their worst, a new release is rolled out, and an operator retries,
cancels and prunes at random.

``orders.py``     Healthy runs, each of which has to end exactly as an undisturbed one does.
``billing.py``    Runs with effects, good and bad, in two releases.
``bank.py``       The oracle, which counts those effects by key.
``operator.py``   Starts the billing runs, meddles with them, and checks how they have ended.
``workers.py``    The worker processes.
``databases.py``  What can be done to SQLite and to PostgreSQL.
``storm.py``      The plan of the whole test.
"""
