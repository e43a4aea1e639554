"""The W3C ``traceparent`` of the caller's span, found without importing OpenTelemetry."""

from __future__ import annotations

import sys


def current_traceparent() -> str | None:
    """Returns None if no span is current, as in a program that has not imported OpenTelemetry."""
    trace = sys.modules.get("opentelemetry.trace")
    if trace is None:
        return None
    span = trace.get_current_span().get_span_context()
    if not span.is_valid:
        return None
    return f"00-{span.trace_id:032x}-{span.span_id:016x}-{span.trace_flags:02x}"
