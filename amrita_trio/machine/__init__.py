"""Where a run stands, and every rule of control flow. Nothing here uses Trio or does I/O.

Read the opening of ``_machine.py`` first. The other modules fall into five groups:

    the machine's state     _exits, _env, _contexts, _children, _child_phases, _inbox, _admission
    that state as data      _snapshot, _restore, _record, _codec, _stored_errors, _plain_data
    step keys               _key_rules (start there), _key_paths, _key_log
    a graph that has changed since the run was saved
                            _shape, _follow (start there), _landmarks, _follow_bodies,
                            _follow_keys, _follow_key_log, _follow_errors
    an operator's retry     _repair_plan (start there), _repair, _repair_notes, _past_keys,
                            _repeats, _standing, _places
"""
