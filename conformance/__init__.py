"""Holds amrita_trio, and AmritaSense itself, to the documented semantics."""
