"""The user's state: how it is stored, and how it comes back.

``keeper.py``       ``StateKeeper``, through which the rest of ``durable/`` saves and loads a state
``annotations.py``  what the annotations of the state's class tell before the first step
``converter.py``    which classes go through a user's cattrs converter
``converted.py``    how a value that goes through the converter is stored
``round_trip.py``   whether such a value would come back as it is
``parts.py``        how a large state is laid out in the store
``type_check.py``   where a state goes against its annotations, which an edit must not add to
``differences.py``  what an edit has changed
``tracking/``       finding what has changed since the last save

The package ``_values`` turns a single value into JSON and back. Read its opening first.
"""
