"""A ring of fixed-size messages in shared memory, with one writer and no lock.

The writer never waits, and may be stopped or killed in the middle of a message. Python has no
memory barriers, so a reader does not rely on the order of stores: each slot holds a checksum
that is seeded with the message's number, and a copy that fails it is torn, old or overwritten.
"""

from zlib import crc32

_WORD = 8
_SEED_MASK = 0xFFFFFFFF
_RETRIES = 8


class Ring:
    """The last `slots` messages of `size` bytes."""

    def __init__(self, memory: memoryview, size: int, slots: int) -> None:
        self._size, self._slots = size, slots
        self._words = memory[: _WORD * (slots + 1)].cast("Q")  # The checksums, then the count.
        self._messages = memory[_WORD * (slots + 1) :]

    @staticmethod
    def bytes_needed(size: int, slots: int) -> int:
        """The length of the memory of such a ring."""
        return _WORD * (slots + 1) + size * slots

    @property
    def count(self) -> int:
        """How many messages have been pushed."""
        return self._words[self._slots]

    def push(self, message: memoryview | bytes) -> None:
        """Add a message, over the oldest. Safe in the scan."""
        number = self.count
        slot = number % self._slots
        self._messages[slot * self._size : (slot + 1) * self._size] = message
        self._words[slot] = crc32(message, ~number & _SEED_MASK)
        self._words[self._slots] = number + 1

    def latest(self) -> bytes | None:
        """The newest whole message, if there is one. Safe in the scan."""
        for attempt in range(_RETRIES):
            number = self.count - 1 - attempt % 2
            if number >= 0 and (message := self._copy(number)) is not None:
                return message
        return None

    def since(self, first: int, at_most: int) -> tuple[list[bytes], int]:
        """Messages from number `first` on, less those overwritten, and the next number."""
        first = max(first, self.count - self._slots)
        end = min(self.count, first + at_most)
        messages = []
        for number in range(first, end):
            if (message := self._copy(number)) is not None:
                messages.append(message)
            elif self.count - number < self._slots:
                return messages, number  # Its bytes have not reached this processor yet.
        return messages, end

    def _copy(self, number: int) -> bytes | None:
        slot = number % self._slots
        message = bytes(self._messages[slot * self._size : (slot + 1) * self._size])
        return message if crc32(message, ~number & _SEED_MASK) == self._words[slot] else None
