"""A running flow has no public names, so most of these reach inside."""

import re

import attrs

from amrita_trio import flow
from amrita_trio.flow._machine import FlowMachine
from amrita_trio.flow._network import FlowPort, FunctionInput

from . import breaks


def is_loopback(wire):
    return wire.internal and re.match(r"'(\w+)\S* -> \1\.", wire.label)


def is_busy_port(wire):
    return (
        isinstance(wire.target, FlowPort) and wire.target.has_released and wire.target.flow.parent
    )


@breaks("flow.process", "add", of=flow.Flow)
def a_sub_flow_runs_only_once(real, parent, name, process, **initializers):
    async def first_time(x):
        if not used:
            used.append(x)
            return {port: values[0] for port, values in (await process.run(x=[x])).items()}

    used, is_simple = [], isinstance(process, flow.Flow) and process.inputs == ("x",)
    real(parent, name, first_time if is_simple else process, **initializers)


@breaks("flow.complete", "_put", of=FlowMachine)
def makes_a_single_pass(real, machine, wire, value):
    if not is_loopback(wire):
        real(machine, wire, value)


@breaks("flow.clear_pipeline flow.stateless", "_put", of=FlowMachine)
def keeps_pipeline_values(real, machine, wire, value):
    real(machine, wire if is_loopback(wire) else attrs.evolve(wire, internal=False), value)


@breaks("flow.clear_loopback flow.stateless flow.sequence", "_put", of=FlowMachine)
def keeps_loopback_values(real, machine, wire, value):
    real(machine, attrs.evolve(wire, internal=False) if is_loopback(wire) else wire, value)


@breaks("flow.keep_parent flow.keep_sibling", "_put", of=FlowMachine)
def drops_what_comes_while_it_is_busy(real, machine, wire, value):
    if not (is_busy_port(wire) and "initializer" not in wire.label):
        real(machine, wire, value)


@breaks("flow.detour", "_put", of=FlowMachine)
def clears_values_that_passed_a_port(real, machine, wire, value):
    real(machine, attrs.evolve(wire, internal=wire.internal or "'input." in wire.label), value)


@breaks("flow.function_init", "_put", of=FlowMachine)
def clears_initializers(real, machine, wire, value):
    is_initializer = isinstance(wire.target, FunctionInput) and "initializer" in wire.label
    real(machine, attrs.evolve(wire, internal=wire.internal or is_initializer), value)


@breaks("flow.always", "add", of=flow.Flow)
def initializes_a_sub_flow_once(real, parent, name, process, **initializers):
    if isinstance(process, flow.Flow):
        initializers = {port: flow.once(given.value) for port, given in initializers.items()}
    real(parent, name, process, **initializers)


@breaks("flow.premature", "finish", of=FlowMachine)
def ends_an_invocation_when_idle(real, machine, firing, *args):
    real(machine, firing, *args)
    if not firing.instance.flow.active:
        machine.end_stuck_invocations()
