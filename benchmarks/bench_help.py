"""How long `loopwright --help` takes, beside a Python that does nothing."""

import subprocess
import sys
import timeit

from benchmarks.figure import Figure


def measure(dry_run: bool) -> list[Figure]:
    def seconds(*arguments: str) -> float:
        def run() -> None:
            subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

        return min(timeit.repeat(run, number=1, repeat=1 if dry_run else 7))

    ours, bare = seconds("-m", "loopwright", "--help"), seconds("-c", "")
    return [
        Figure("`loopwright --help`", ours, "s", at_most=0.4, detail=f"bare Python {bare:.2f} s")
    ]
