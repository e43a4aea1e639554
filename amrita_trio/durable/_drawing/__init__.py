"""A graph's diagram as a store keeps it."""
