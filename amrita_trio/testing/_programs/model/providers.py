"""What providers should do: the model's counterpart of injection."""

from __future__ import annotations

from collections.abc import Mapping

import attrs

from ..syntax import ProviderSpec
from ..world import World


class ModelProviderError(Exception):
    """A provider raised ``ValueError``."""


@attrs.define
class ModelScope:
    """A call, a dispatch or a run, and the values that are kept for it, oldest first."""

    world: World
    kept: dict[ProviderSpec, str] = attrs.Factory(dict)

    def close(self, failed: bool) -> None:
        while self.kept:
            provider, value = self.kept.popitem()
            if provider.yields:
                self.world.trace.append(f"{value} {'rolls back' if failed else 'commits'}")


def provide(
    needs: tuple[ProviderSpec, ...], call: ModelScope, around: ModelScope, run: ModelScope
) -> list[str]:
    """The values for one call. ``around`` is the dispatch for a handler, and the run for a node."""
    spans: Mapping[str, ModelScope] = {
        "call": call,
        "cached": around,
        "default": around,
        "workflow": run,
    }
    world, values = call.world, []
    for provider in needs:
        kept = spans[provider.kind].kept if provider.kind in spans else {}
        if provider not in kept:
            inner = provide(provider.needs, call, around, run)
            if provider.fails and world._burn():
                world.trace.append(f"{provider.name} fails")
                raise ModelProviderError
            kept[provider] = world._numbered(provider.name)
            verb = "opens" if provider.yields else "given"
            world.trace.append(" ".join([kept[provider], verb, *inner]))
        values.append(kept[provider])
    return values
