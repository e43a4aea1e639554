"""Dependency injection: signatures, binding, providers and their lifetimes."""

from ._depends import Depends, DependsFactory
from ._signature import Scope

__all__ = ["Depends", "DependsFactory", "Scope"]
