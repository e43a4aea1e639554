"""What runs a machine under Trio. Read the opening of ``_driver.py`` first.

From the outside in:

    workflow, _api/            The public interpreter, and its methods.
    _core, _tree_node          One interpreter across its runs, and its place in a tree.
    _run, _tasks               One run, and its forks, helpers and providers.
    _driver, _guards           The loop of steps, and the cancel scopes of TIMEOUT and FINALLY.
    _engine, _state, _control  What the drivers of one interpreter share.
    _waits, _signals           The step of a WAIT or a SLEEP, and ``pc.send``.
    _children/                 The step of a FUN_BLOCK, BATCH_RUN, RACE or MAP.
    _supervisor                Being idle and parking. It calls on _save_points and _race_order.
    _saver, _durable/          What a durable run asks of a store, and what ``durable/`` may use.
"""
