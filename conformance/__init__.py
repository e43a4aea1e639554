"""Holds amrita_trio, and AmritaSense itself, to the documented semantics.

Users have this package as ``amrita_trio.conformance``. In a clone it is also ``conformance``, so
its modules import each other by relative names.

``catalogue`` lists the claims, and ``scenarios`` checks them through a back end from ``adapter``.
``runner`` starts a ``worker`` process for each back end. ``columns`` compares the results with
``deviations``, and ``command`` prints them through ``report``. The tests and ``broken`` check the
suite itself, and are not in the wheel.
"""
