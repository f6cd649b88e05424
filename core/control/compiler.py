"""The decorator that compiles scan code with numba and caches it on disk."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


@functools.cache
def _stamp(folder: Path) -> tuple[tuple[str, int], ...]:
    return tuple(
        (path.name, path.stat().st_mtime_ns)
        for path in sorted(folder.glob("*.py"))
        if b"numba" in (text := path.read_bytes()) or b"@compiled" in text or b"np.dtype" in text
    )


def compiled(function: F) -> F:
    """Compile a function that allocates nothing; one that tries to fails to compile.

    numba keeps the code beside the source, or in the user's cache folder if that is read-only.
    """
    # Without numba's runtime there is no reference counting, which would cost more than the law.
    dispatcher: Any = numba.njit(_nrt=False, nogil=False, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError):  # No folder is writable: compile on every start.
        dispatcher.enable_caching()
        # numba watches only the function's own file, but the cached code includes its callees.
        folders = Path(__file__).parent, Path(inspect.getfile(function)).parent
        index = dispatcher._cache._cache_file  # noqa: SLF001
        index._source_stamp = (index._source_stamp, *map(_stamp, folders))  # noqa: SLF001
    return cast("F", dispatcher)


def entry_point(function: F, *example: Any) -> F:
    """A `compiled` function, ready for arguments of exactly the types of `example`.

    It skips numba's type dispatch, which takes longer than a step of the law.
    """
    return cast("F", cast("Any", function).compile(tuple(map(numba.typeof, example))))
