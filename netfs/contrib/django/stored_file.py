"""The ``File`` that ``NetfsStorage.open`` returns."""

import io
import os
from collections.abc import Callable
from typing import IO, Any, Self

from django.core.files import File

from netfs.client.files import TextWriteFile, parse_mode


class StoredFile(File):  # type: ignore[type-arg]
    """A stored file, which goes to the server again when it is reopened.

    Django's own ``File`` would look for a local file then.
    """

    def __init__(
        self, open_binary: Callable[[str], IO[bytes]], name: str, mode: str
    ) -> None:
        super().__init__(None, name)
        self._open_binary, self.mode = open_binary, mode
        self.open(mode)

    @property
    def size(self) -> int:
        if not self.closed:
            self.flush()
            position = self._binary.tell()
            self._size = self._binary.seek(0, os.SEEK_END)
            self._binary.seek(position)
        return self._size

    @size.setter
    def size(self, size: int) -> None:
        self._size = size

    def open(self, mode: str | None = None, **text: Any) -> Self:  # type: ignore[override]
        access, is_text = parse_mode(mode := mode or self.mode, "r w x a r+ w+ x+ a+")
        if not self.closed and mode == self.mode:
            self.seek(0)
            return self
        if self.file:
            self.close()
        self.file = self._binary = self._open_binary(access)
        self.mode, self._size = mode, self.size
        if is_text:
            layer: Any = io.TextIOWrapper if access == "r" else TextWriteFile
            self.file = layer(self._binary, **{"encoding": "utf-8"} | text)
        return self

    def close(self) -> None:
        self._size = self.size
        super().close()
