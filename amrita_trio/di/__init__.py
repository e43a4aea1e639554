"""Dependency injection: signatures, binding, providers and their lifetimes."""

from ._signature import Depends, DependsFactory, Scope

__all__ = ["Depends", "DependsFactory", "Scope"]
