"""Pausing a workflow from outside, and streaming objects into and out of it."""

from ._stream import CALLBACK_TYPE, SUSPEND_ON_PUSH, SUSPEND_ON_YIELD, SuspendObjectStream

__all__ = ["CALLBACK_TYPE", "SUSPEND_ON_PUSH", "SUSPEND_ON_YIELD", "SuspendObjectStream"]
