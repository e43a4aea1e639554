"""What a workflow is: nodes, compositions and their rendering. Nothing here runs anything."""
