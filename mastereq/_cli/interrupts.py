"""Making sure that Ctrl-C arrives as KeyboardInterrupt.

An extension module that is being imported turns it into an ImportError, and a destructor swallows it.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_RETRY_SECONDS = 0.02


@contextmanager
def reliable_interrupts() -> Iterator[None]:
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        yield
        return
    pressed = False

    def on_signal(*_: Any) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    def on_swallowed(swallowed: Any) -> None:
        if isinstance(swallowed.exc_value, KeyboardInterrupt):
            threading.Timer(_RETRY_SECONDS, signal.raise_signal, [signal.SIGINT]).start()
        else:
            earlier_hook(swallowed)

    earlier_handler, earlier_hook = signal.signal(signal.SIGINT, on_signal), sys.unraisablehook
    sys.unraisablehook = on_swallowed
    try:
        yield
    except Exception:
        if not pressed:
            raise
    finally:
        signal.signal(signal.SIGINT, earlier_handler)
        sys.unraisablehook = earlier_hook
    if pressed:
        raise KeyboardInterrupt
