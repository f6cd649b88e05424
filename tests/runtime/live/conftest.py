import contextlib

import pytest
from live_rig import SETTINGS, Rig, oven


@pytest.fixture
def make_rig(tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda tables, settings=SETTINGS: stack.enter_context(
            contextlib.closing(Rig(tmp_path, tables, settings))
        )


@pytest.fixture
def rig(make_rig):
    return make_rig(oven())
