import pytest
from scripted_modbus import PROTOCOLS, ScriptedDevice


@pytest.fixture
def device():
    with ScriptedDevice() as made:
        yield made


@pytest.fixture(params=PROTOCOLS)
def any_device(request):
    with ScriptedDevice(request.param) as made:
        yield made


@pytest.fixture(params=PROTOCOLS[1:])
def rtu_device(request):
    with ScriptedDevice(request.param) as made:
        yield made
