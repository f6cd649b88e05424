"""The `imc` law: MV = Q (setpoint - (PV - model x applied MV)).

The model is fed what was applied, so nothing winds up: with a true model, Q sees only the
setpoint and the disturbance, whatever the limits do. The law has no integral, and no bias.

Transfer: an MV that goes to auto blends from its value into Q's, so it stays between the two.
A fading offset would not do: it would preserve the kick of a setpoint step with the wrong sign.

Takeover: Q moves the MVs together, so one in manual or at a limit would leave an offset in every
PV. The others make up its shortfall. The shortfall is measured against Q's own output, never
against what was added to it, so this is feedforward and closes no new loop.

`state.dynamics` has the errors and then the shortfalls as inputs, and Q's outputs and then the
takeovers as outputs.
"""

from loopwright.core.control.compiler import compiled
from loopwright.core.control.layout import State
from loopwright.core.control.modes import AUTO
from loopwright.core.control.network import advance, output, put, settle

_FADED = 1e-200
"""Anything smaller is dropped before it becomes subnormal, and slow to compute with."""


@compiled
def _feed_model(state: State, settling: bool) -> None:
    for j in range(len(state.outputs)):
        mv = state.outputs[j]
        put(state.model, j, (mv.value if settling else mv.applied) - mv.nominal)


@compiled
def _feed_filter(state: State) -> None:
    head = state.head[0]
    for i in range(head.pvs):
        pv = state.inputs[i]
        # Against a frozen reading, the model's every move would pass for a disturbance.
        if pv.good or head.settling:
            pv.disturbance = pv.feedback - output(state.model, i)
        put(state.dynamics, i, pv.setpoint - pv.nominal - pv.disturbance)


@compiled
def demand(state: State) -> None:
    """Set each MV's `demand`."""
    head, mvs = state.head[0], len(state.outputs)
    if head.settling:
        _feed_model(state, head.settling)
        settle(state.model)
    _feed_filter(state)
    if head.settling:
        settle(state.dynamics)
    for j in range(mvs):
        mv = state.outputs[j]
        mv.demand = mv.nominal + output(state.dynamics, j)
        follows = mv.mode == AUTO and not mv.holding
        given = min(max(mv.demand, mv.low), mv.high) if follows else mv.value
        put(state.dynamics, head.pvs + j, mv.demand - given)
    for j in range(mvs):
        mv = state.outputs[j]
        relief = output(state.dynamics, mvs + j)
        if mv.driven:
            left = head.fading * (mv.relief - relief)
            mv.relief = relief + left if abs(left) > _FADED else relief
            mv.blend = head.fading * mv.blend if mv.blend > _FADED else 0.0
        else:
            mv.relief, mv.blend, mv.origin = relief, 1.0, mv.value
        mv.demand = mv.blend * mv.origin + (1 - mv.blend) * (mv.demand + mv.relief)
        mv.bias = 0.0


@compiled
def update(state: State) -> None:
    """Move the model and Q on by one sample."""
    _feed_model(state, False)
    advance(state.model)
    advance(state.dynamics)
