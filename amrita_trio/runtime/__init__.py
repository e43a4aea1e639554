"""What runs a workflow: the machine, its Trio driver and the tree of interpreters."""
