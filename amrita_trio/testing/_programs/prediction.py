"""Asking the reference model what a ``Program`` should do."""

from __future__ import annotations

from .model.evaluator import evaluate
from .model.run import ModelRun
from .program import Outcome, Program


def run_model(program: Program) -> ModelRun:
    """The model's finished run of ``program``, with all that the model has noted on the way."""
    return evaluate(program.body, program.signals, program.delay)


def predict(program: Program) -> Outcome:
    """What a run of ``program`` must do. For programs generated without ``live=True``."""
    run = run_model(program)
    return Outcome(run.world.trace, sorted(run.errors), run.return_stack)
