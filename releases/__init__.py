"""Runs the tests, examples and manual of each release against the package in this checkout."""
