"""Saved contexts and status bits, under the names that AmritaSense gives them."""

from ..machine._contexts import Flags, InterpreterContext

__all__ = ["Flags", "InterpreterContext"]
