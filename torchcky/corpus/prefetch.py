"""Running an iterator ahead of its consumer, by a bounded amount."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")


class Prefetch(Iterator[Item]):
    """The items of an iterable, drawn by a thread of its own while fewer than `depth()` wait.

    An error reaches the consumer in its turn, after the items before it. The thread is a daemon,
    since it may be waiting for input that never comes.
    """

    def __init__(self, items: Iterable[Item], depth: Callable[[], int] = lambda: 1) -> None:
        self._waiting: deque[Item] = deque()
        self._ending: BaseException | None = None
        self._changed = threading.Condition()
        threading.Thread(target=self._draw, args=(items, depth), daemon=True).start()

    def _draw(self, items: Iterable[Item], depth: Callable[[], int]) -> None:
        try:
            for item in items:
                limit = depth()
                with self._changed:
                    self._waiting.append(item)
                    self._changed.notify_all()
                    while len(self._waiting) >= limit and self._ending is None:
                        self._changed.wait()
                if self._ending is not None:
                    break
        except BaseException as error:
            self._end(error)
        self.close()

    def _end(self, ending: BaseException) -> None:
        with self._changed:
            self._ending = self._ending or ending
            self._changed.notify_all()

    def close(self) -> None:
        """Lets the thread end after the item that it is drawing."""
        self._end(StopIteration())

    def ready(self, timeout: float | None) -> bool:
        """Waits up to `timeout` seconds, and says whether `next` would now answer at once."""
        with self._changed:
            return bool(self._changed.wait_for(lambda: self._waiting or self._ending, timeout))

    def __next__(self) -> Item:
        with self._changed:
            self.ready(None)
            if not self._waiting and self._ending is not None:
                raise self._ending
            self._changed.notify_all()
            return self._waiting.popleft()
