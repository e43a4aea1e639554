"""Generated programs: their syntax, their strategy and the workflows made from them."""
