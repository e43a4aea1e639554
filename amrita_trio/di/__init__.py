"""Dependency injection: how nodes, providers and handlers get their arguments.

``_signature`` reads what a function asks for, with the help of ``_annotations`` and ``_aliases``.
``_binding`` chooses a value for each parameter, and ``_fitting`` tells it which values fit.
``_injector`` runs the providers and makes the call, and ``_lifetime`` keeps generators open.
``_bound`` fixes some arguments ahead of all that, for ``Node.bind``.
"""

from ._depends import Depends, DependsFactory
from ._signature import Scope

__all__ = ["Depends", "DependsFactory", "Scope"]
