"""The `imc` law: MV = Q (setpoint - (PV - model x applied MV)).

The model is fed what was applied, so nothing winds up: with a true model, Q sees only the
setpoint and the disturbance, whatever the limits do. The law has no integral. Its bias is the
offset that makes a transfer bumpless, and fades to the MV's nominal value.
"""

from loopwright.core.control.compiler import compiled
from loopwright.core.control.layout import State
from loopwright.core.control.network import advance, output, put, settle


@compiled
def _feed_model(state: State, settling: bool) -> None:
    for j in range(len(state.outputs)):
        mv = state.outputs[j]
        put(state.model, j, (mv.value if settling else mv.applied) - mv.nominal)


@compiled
def demand(state: State) -> None:
    """Set each MV's `demand` and `increment`."""
    head = state.head[0]
    if head.settling:
        _feed_model(state, head.settling)
        settle(state.model)
    for i in range(head.pvs):
        pv = state.inputs[i]
        disturbance = pv.feedback - output(state.model, i)
        put(state.dynamics, i, pv.setpoint - pv.nominal - disturbance)
    if head.settling:
        settle(state.dynamics)
    for j in range(len(state.outputs)):
        mv = state.outputs[j]
        mv.demand = output(state.dynamics, j)
        mv.increment = (head.fading - 1) * (mv.bias - mv.nominal)


@compiled
def update(state: State) -> None:
    """Move the model and Q on by one sample."""
    _feed_model(state, False)
    advance(state.model)
    advance(state.dynamics)
