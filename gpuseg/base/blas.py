"""Keep BLAS to one thread while models are fitted.

Their matrices are small. More threads gain nothing on them, and where another program wants the
cores too, those threads wait for each other until a fit takes ten times as long.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users: list[None] = []
_limit = ExitStack()
_controller = functools.cache(ThreadpoolController)


@contextmanager
def single_threaded() -> Iterator[None]:
    """The limit holds for the whole process, so the last caller to leave lifts it."""
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _limit.close()
