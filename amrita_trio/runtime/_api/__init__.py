"""The public methods of ``WorkflowInterpreter``, one subject to a file.

``navigation``, ``status``, ``tree`` and ``legacy`` each have a base class of the interpreter. The
other modules have the helpers behind some of its methods.
"""
