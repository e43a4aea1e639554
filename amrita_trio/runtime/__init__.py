"""What runs a machine under Trio: the driver, a run, the tree, and the interpreter's face."""
