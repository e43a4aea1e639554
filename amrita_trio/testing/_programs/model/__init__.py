"""The reference model, which says what a generated program should do."""
