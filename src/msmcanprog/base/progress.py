"""Progress on standard error, for work that turns out to be long."""

import sys
import time


class Progress:
    """Prints at most one line every few seconds, and nothing for a quick job."""

    def __init__(self, enabled: bool, every_seconds: float = 5.0) -> None:
        self._enabled, self._every = enabled, every_seconds
        self._began = self._last = time.monotonic()

    def __call__(self, message: str) -> None:
        if time.monotonic() - self._last >= self._every:
            self.now(message)

    def now(self, message: str) -> None:
        """Print a line, however recent the last one was."""
        self._last = time.monotonic()
        if self._enabled:
            print(f"[{self._last - self._began:4.0f} s] {message}", file=sys.stderr, flush=True)
