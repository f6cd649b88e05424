"""A controller's state as bytes, from which a replay can start."""

from typing import Any

import numpy as np

from loopwright.core.control.controller import Controller


def _arrays(controller: Controller) -> tuple[Any, ...]:
    """Every array that a step or a command changes. The law's own come last."""
    state = controller.state
    stages = (state.inputs, state.outputs, state.interlocks)
    return (*stages, state.head, state.terms, state.model.memory, state.dynamics.memory)


def capture(controller: Controller) -> bytes:
    """The state, between two steps. It only copies memory, so it is safe in the scan."""
    return b"".join([array.view(np.uint8) for array in _arrays(controller)])


def restore(controller: Controller, data: bytes) -> None:
    """Put back a state that was captured with the same project and settings."""
    arrays = _arrays(controller)
    if len(data) != sum(array.nbytes for array in arrays):
        raise ValueError("the checkpoint was made by another controller")
    offset = 0
    for array in arrays:
        array.view(np.uint8)[:] = np.frombuffer(data, np.uint8, array.nbytes, offset)
        offset += array.nbytes
