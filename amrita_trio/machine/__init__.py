"""Where a run stands, and every rule of control flow. Nothing here uses Trio or does I/O."""
