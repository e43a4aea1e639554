"""What providers should do: when each is called, how long its value is kept, and how it closes."""

from __future__ import annotations

import attrs

from ..syntax import ProviderSpec
from ..world import World


class ModelProviderError(Exception):
    """A provider has raised ``ValueError``."""


@attrs.define
class ModelScope:
    """Owns the values that are kept for one call, one dispatch of an event, or one run."""

    world: World
    values: dict[ProviderSpec, str] = attrs.Factory(dict)  # Oldest first.

    def close(self, has_failed: bool) -> None:
        """Close the providers, newest first. The scope is then empty, and can be used again."""
        verb = "rolls back" if has_failed else "commits"
        while self.values:
            provider, value = self.values.popitem()
            if provider.is_generator:
                self.world.trace.append(f"{value} {verb}")


def provide(
    needs: tuple[ProviderSpec, ...], call: ModelScope, default: ModelScope, run: ModelScope
) -> list[str]:
    """The values for one call. ``default`` is a handler's dispatch, or a node's run."""
    world = call.world
    scope_by_kind = {"call": call, "cached": default, "default": default, "workflow": run}
    values = []
    for provider in needs:
        # The value of a "plain" provider is not kept even within the call, so its scope is new.
        scope = scope_by_kind.get(provider.kind, ModelScope(world))
        if provider not in scope.values:
            arguments = provide(provider.needs, call, default, run)
            scope.values[provider] = _call_provider(provider, arguments, world)
        values.append(scope.values[provider])
    return values


def _call_provider(provider: ProviderSpec, arguments: list[str], world: World) -> str:
    if provider.fails and world._burn_fuel():
        world.trace.append(f"{provider.name} fails")
        raise ModelProviderError
    value = world._next_value(provider.name)
    verb = "opens" if provider.is_generator else "given"
    world.trace.append(" ".join([value, verb, *arguments]))
    return value
