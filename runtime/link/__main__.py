"""The program of a link worker. Only the supervisor starts it."""

import logging
import os
import signal

from loopwright.runtime.ipc.child import STOP_SIGNALS, take_job
from loopwright.runtime.link.worker import work

if __name__ == "__main__":
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    logging.disable()  # A library's log could block on a terminal that nobody reads.
    work(take_job())
    os._exit(0)  # A thread that a driver left behind must not keep the process alive.
