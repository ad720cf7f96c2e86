"""Ending a command at once on Ctrl-C or SIGTERM, even while XLA compiles or runs."""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator

_ENDING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def _watch(wakeups: socket.socket) -> None:
    while number := wakeups.recv(1):
        if number[0] in _ENDING:
            if discard := getattr(sys.modules.get("jaxfg.io"), "discard_unfinished", None):
                discard()
            os._exit(128 + number[0])


@contextlib.contextmanager
def ended_by_signals() -> Iterator[None]:
    """Python's own handlers wait for the main thread, so another thread is woken, and cleans up."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    watcher = threading.Thread(target=_watch, args=(reader,), daemon=True)
    watcher.start()
    heeded = [number for number in _ENDING if signal.getsignal(number) != signal.SIG_IGN]  # As under nohup.
    earlier_socket = signal.set_wakeup_fd(writer.fileno())
    earlier = {number: signal.signal(number, lambda *_: watcher.join()) for number in heeded}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler or signal.SIG_DFL)
        signal.set_wakeup_fd(earlier_socket)
        writer.close()
        watcher.join()
        reader.close()
