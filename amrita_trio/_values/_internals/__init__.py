"""All that storing and reading values needs to know of other people's internals.

There is one module for each owner. Each function says why the public interface is not enough, and
what happens if the internal changes. No such change may lose a field in silence: the fallback is a
slower or stricter way, or a refusal. ``tests/values/test_internals.py`` checks every assumption, so
that an upgrade which breaks one fails there by name.

These modules import neither pydantic nor cattrs, which are optional. The state tracker has two more
internals, in ``durable/_state/tracking/shortcuts.py``.
"""
