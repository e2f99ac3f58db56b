"""Keeps on disk what is too long for memory, in files that vanish with the process."""

import mmap
import pickle
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from filtersmith_runtime.engine import Array


class Spool(ExitStack):
    """Objects, to be read again in the order in which they were added."""

    def __init__(self, folder: Path | None) -> None:
        super().__init__()
        self._file = self.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
        self._count = 0

    def add(self, item: object) -> None:
        pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
        self._count += 1

    def __iter__(self) -> Iterator[Any]:
        self._file.seek(0)
        return (pickle.load(self._file) for _ in range(self._count))


class Mapped(ExitStack):
    """Makes arrays that live in files, and keeps their pages from piling up in this process."""

    def __init__(self, folder: Path | None) -> None:
        super().__init__()
        self._folder = folder
        self._maps: list[mmap.mmap] = []
        if hasattr(mmap, "MADV_DONTNEED"):
            self.enter_context(self._releasing())

    def array(self, shape: tuple[int, ...], dtype: Any) -> Array:
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        with tempfile.TemporaryFile(dir=self._folder) as file:
            # The room is taken now, because a full disk would kill a process that writes to a map.
            for start in range(0, size, 1 << 16):
                file.write(bytes(min(1 << 16, size - start)))
            file.flush()
            self._maps.append(mmap.mmap(file.fileno(), size))
        return np.frombuffer(self._maps[-1], dtype).reshape(shape)

    @contextmanager
    def _releasing(self) -> Iterator[None]:
        """A released page keeps its content in the file, and comes back when it is touched."""
        done = threading.Event()

        def release() -> None:
            while not done.wait(0.02):
                for each in self._maps:
                    each.madvise(mmap.MADV_DONTNEED)

        threading.Thread(target=release, daemon=True).start()
        try:
            yield
        finally:
            done.set()
