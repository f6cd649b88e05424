import mmap
import subprocess
import sys

from hypothesis import given
from hypothesis import strategies as st
from waiting import until

from loopwright.runtime.ipc.ring import Ring


def make(size=8, slots=4):
    memory = memoryview(bytearray(Ring.bytes_needed(size, slots)))
    return Ring(memory, size, slots), memory


@given(st.lists(st.integers(0, 9), max_size=30))
def test_a_reader_gets_in_order_all_that_was_not_overwritten(bursts):
    (ring, _), pushed, first = make(), [], 0
    assert ring.latest() is None
    for burst in bursts:
        for _ in range(burst):
            pushed.append(len(pushed).to_bytes(8))
            ring.push(pushed[-1])
        messages, after = ring.since(first, 100)
        assert messages == pushed[first:][-4:] and after == len(pushed)
        assert ring.latest() == (pushed[-1] if pushed else None)
        first = after


def test_a_message_that_has_not_arrived_whole_is_waited_for():
    ring, memory = make(slots=2)
    ring.push(b"previous")
    ring.push(b"the last")
    memory[-1] ^= 1
    assert ring.latest() == b"previous" and ring.since(0, 9) == ([b"previous"], 1)


_WRITER = """
import itertools, mmap, sys
from loopwright.runtime.ipc.ring import Ring
with open(sys.argv[1], "r+b") as file:
    ring = Ring(memoryview(mmap.mmap(file.fileno(), 0)), 50_000, 2)
for n in range(10**6):
    ring.push(bytes([n % 256]) * 50_000)
"""


def test_no_read_is_torn_while_another_process_writes_or_once_it_is_killed(tmp_path):
    path = tmp_path / "ring"
    path.write_bytes(bytes(Ring.bytes_needed(50_000, 2)))
    with path.open("r+b") as file:
        ring = Ring(memoryview(mmap.mmap(file.fileno(), 0)), 50_000, 2)
    with subprocess.Popen([sys.executable, "-c", _WRITER, path]) as writer:
        try:
            until(lambda: ring.count)
            messages = [message for _ in range(2000) if (message := ring.latest())]
        finally:
            writer.kill()
    assert all(each == each[:1] * 50_000 for each in [*messages, ring.latest()])
