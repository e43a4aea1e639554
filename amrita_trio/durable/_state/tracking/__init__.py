"""Finding what has changed in a state since its last save."""
