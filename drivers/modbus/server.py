"""Serving a plan's tags over Modbus, on a TCP port, a pseudo-terminal or a serial port."""

import contextlib
import os
import random
import socket
import threading
from collections.abc import Mapping
from pathlib import Path

from loopwright.core.errors import InputError
from loopwright.drivers.interface import LinkPlan, now
from loopwright.drivers.modbus.device import Devices
from loopwright.drivers.modbus.framing import (
    LONGEST_FRAME,
    RTU_FRAMER,
    TCP_FRAMER,
    OutOfStepError,
    crc_holds,
    take_tcp_frame,
)
from loopwright.drivers.modbus.keys import RtuKeys
from loopwright.drivers.modbus.messages import REFUSAL, Code
from loopwright.drivers.modbus.wires import SocketWire, TerminalWire, Wire, open_serial
from loopwright.drivers.serving import LinkFaults, ServerOptions, TagServer
from loopwright.drivers.sockets import host_and_port, listen, listening_host, reachable_host

MAX_CONNECTIONS = 64
_IDLE = 0.1
"""Seconds between looks at whether the server is closing; also the silence that ends a frame."""
_THE_DEVICE_ITSELF = (0, 255)


class _Server(TagServer):
    """What the transports share: the devices, the injected faults, and the two framings."""

    def __init__(self, plan: LinkPlan, options: ServerOptions) -> None:
        self._devices = Devices(plan, options.on_write)
        self._faults = LinkFaults()
        self._chance = random.Random()
        self._closing = threading.Event()

    def set(self, values: Mapping[str, float]) -> None:
        self._devices.set(values)

    def get(self, name: str) -> float:
        return self._devices.get(name)

    def inject(self, faults: LinkFaults) -> None:
        self._chance = random.Random(faults.seed)
        self._faults = faults

    def _answer(self, device: int, request: bytes, client: str) -> bytes | None:
        faults = self._faults
        if faults.disconnected or (faults.loss and self._chance.random() < faults.loss):
            return None
        if faults.delay and self._closing.wait(faults.delay):
            return None
        if faults.busy and self._chance.random() < faults.busy:
            return bytes([request[0] | REFUSAL, Code.BUSY])
        return self._devices.answer(device, request, client)

    def _answer_tcp(self, wire: Wire, buffer: bytearray, client: str) -> None:
        numbers = self._devices.numbers
        while frame := take_tcp_frame(buffer):
            transaction, device, request = frame
            reply: bytes | None = bytes([request[0] | REFUSAL, Code.NO_REPLY_BEHIND_THE_GATEWAY])
            if device in numbers:
                reply = self._answer(device, request, client)
            elif device in _THE_DEVICE_ITSELF and len(numbers) == 1:
                reply = self._answer(min(numbers), request, client)
            if reply:
                wire.send(TCP_FRAMER.encode(reply, device, transaction))

    def _answer_rtu(self, wire: Wire, buffer: bytearray, client: str, gap: float = 0.0) -> None:
        while frame := _take_rtu_request(buffer):
            device, request = frame[0], frame[1:-2]
            if device in self._devices.numbers and (reply := self._answer(device, request, client)):
                self._closing.wait(gap)
                wire.send(RTU_FRAMER.encode(reply, device, 0))


def _take_rtu_request(buffer: bytearray) -> bytes | None:
    """Remove and give the first whole request, past any noise and other devices' replies."""
    del buffer[: -4 * LONGEST_FRAME]
    for start in range(len(buffer) - 3):
        function, size = buffer[start + 1], 0
        if 1 <= function <= 6:
            size = 8
        elif function in (15, 16):
            size = 9 + buffer[start + 6] if start + 6 < len(buffer) else 0
        elif start == 0 and function < REFUSAL:
            size = len(buffer)  # A function that we do not know, and must say so.
        frame = bytes(buffer[start : start + size])
        if size and len(frame) == size and crc_holds(frame):
            del buffer[: start + size]
            return frame
    return None


class NetworkServer(_Server):
    """Modbus TCP or RTU over TCP, with a thread for each client."""

    def __init__(self, plan: LinkPlan, options: ServerOptions) -> None:
        super().__init__(plan, options)
        self._rtu = isinstance(plan.options, RtuKeys)
        host = listening_host(options, plan.options.host)
        self._listener = listen(plan, host, 0 if options.private else plan.options.port)
        self._listener.settimeout(_IDLE)
        port = self._listener.getsockname()[1]
        self.address = host_and_port(host, port)
        self.link = plan.link.replace(host=reachable_host(host), port=port)
        self._last_heard: dict[SocketWire, float] = {}
        self._threads: list[threading.Thread] = []
        self._acceptor = threading.Thread(target=self._accept, name="modbus", daemon=True)
        self._acceptor.start()

    def inject(self, faults: LinkFaults) -> None:
        """Misbehave like this from now on."""
        super().inject(faults)
        if faults.disconnected:
            self._hang_up()

    def close(self) -> None:
        """Stop serving, and let go of the port and every connection."""
        self._closing.set()
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        self._listener.close()
        self._hang_up()
        for thread in self._threads:
            thread.join()

    def _hang_up(self) -> None:
        for wire in list(self._last_heard):
            wire.interrupt()

    def _accept(self) -> None:
        while not self._closing.is_set():
            try:
                connection, peer = self._listener.accept()
                wire = SocketWire(connection)
            except TimeoutError:
                continue
            except OSError:
                self._closing.wait(_IDLE)  # Out of file descriptors, or closing.
                continue
            heard = self._last_heard.copy()
            if len(heard) >= MAX_CONNECTIONS:
                # Clients that lost power never hang up, and must not lock out the living.
                min(heard, key=heard.__getitem__).interrupt()
            self._last_heard[wire] = now()
            thread = threading.Thread(target=self._talk, args=(wire, peer[0]), daemon=True)
            self._threads = [*(old for old in self._threads if old.is_alive()), thread]
            thread.start()

    def _talk(self, wire: SocketWire, client: str) -> None:
        buffer = bytearray()
        answer = self._answer_rtu if self._rtu else self._answer_tcp
        try:
            while not (self._closing.is_set() or self._faults.disconnected):
                if data := wire.receive(10 * _IDLE):
                    self._last_heard[wire] = now()
                    buffer += data
                    answer(wire, buffer, client)
                elif self._rtu:
                    buffer.clear()
        except (OSError, OutOfStepError):
            pass  # The client has gone, or does not speak Modbus.
        finally:
            del self._last_heard[wire]
            wire.close()


class SerialServer(_Server):
    """Modbus RTU on a new pseudo-terminal, or on the serial port that the options name."""

    def __init__(self, plan: LinkPlan, options: ServerOptions) -> None:
        super().__init__(plan, options)
        self._ends = contextlib.ExitStack()
        self._gap = 0.0
        if options.serial_port and not options.private:
            self.address, self.link = options.serial_port, plan.link
            self._gap = plan.options.frame_gap
            try:
                self._wire = open_serial(Path(options.serial_port), plan.options)
            except OSError as error:
                raise InputError(f"cannot serve on {self.address}: {error.strerror}.") from None
        else:
            self._wire, self.address = self._open_pseudo_terminal()
            self.link = plan.link.replace(path=self.address)
        self._ends.callback(self._wire.close)
        self._thread = threading.Thread(target=self._talk, name="modbus", daemon=True)
        self._thread.start()

    def _open_pseudo_terminal(self) -> tuple[TerminalWire, str]:
        import tty

        ours, theirs = os.openpty()
        tty.setraw(theirs)
        self._ends.callback(os.close, theirs)  # Held open, or the line would end with each client.
        return TerminalWire(ours), os.ttyname(theirs)

    def close(self) -> None:
        """Stop serving, and let go of the port."""
        self._closing.set()
        self._thread.join()
        self._ends.close()

    def _talk(self) -> None:
        buffer = bytearray()
        while not self._closing.is_set():
            try:
                if data := self._wire.receive(_IDLE):
                    buffer += data
                    self._answer_rtu(self._wire, buffer, self.address, self._gap)
                else:
                    buffer.clear()
            except OSError:
                self._closing.wait(_IDLE)  # Nobody is reading the other end.
