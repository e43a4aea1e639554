"""Diagrams of stored runs. ``diagram`` draws and marks them, and ``excerpt`` cuts them to size."""
