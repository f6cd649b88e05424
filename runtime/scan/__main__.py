"""The program of the scan. Only the supervisor starts it."""

import os
import signal
import traceback

from loopwright.runtime.ipc.child import STOP_SIGNALS, take_job
from loopwright.runtime.scan.loop import Scan

if __name__ == "__main__":
    status = 1
    try:
        scan = Scan(take_job())
        for number in STOP_SIGNALS:
            signal.signal(number, lambda got, _: scan.stop(f"of {signal.Signals(got).name}"))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        scan.run()
        status = 0
    except Exception:
        traceback.print_exc()
    os._exit(status)  # The safe values wait for this, so the interpreter is not tidied up first.
