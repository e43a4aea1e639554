"""Fault injection into users' workflows: ``explore`` and ``state_machine``."""
