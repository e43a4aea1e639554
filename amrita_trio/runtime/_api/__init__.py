"""The public methods of ``WorkflowInterpreter``, one subject to a file."""
