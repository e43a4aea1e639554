"""The W3C ``traceparent`` of the caller's span, found without importing OpenTelemetry."""

from __future__ import annotations

import sys


def current_traceparent() -> str | None:
    if (trace := sys.modules.get("opentelemetry.trace")) is None:
        return None
    span = trace.get_current_span().get_span_context()
    if not span.is_valid:
        return None
    return f"00-{span.trace_id:032x}-{span.span_id:016x}-{span.trace_flags:02x}"
