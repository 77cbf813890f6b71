"""Compression and text over a ``NetfsWriteFile``.

With fsspec's own layers, an exception would store half a file, and closing a
compressed file would not send it.
"""

import io
from typing import Any

from netfs.client.files import TextWriteFile
from netfs.contrib.fsspec.handles import NetfsWriteFile


class CompressedWriteFile(io.BufferedIOBase):
    """Compresses into a ``NetfsWriteFile``, and closes or discards that with itself."""

    def __init__(self, compressor: Any, writer: NetfsWriteFile) -> None:
        self._compressor, self._writer = compressor, writer

    def __exit__(self, kind: type[BaseException] | None, *rest: object) -> None:
        self.discard() if kind else self.close()

    def __del__(self) -> None:
        self.close()  # so that the writer sees who is calling

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        return int(self._compressor.write(data))

    def close(self) -> None:
        if not self.closed:
            super().close()
            with self._writer:
                self._compressor.close()

    def commit(self) -> None:
        self.close()
        self._writer.commit()

    def discard(self) -> None:
        self._writer.sends_at_close = False
        try:
            self.close()
        finally:
            self._writer.discard()


class FsspecTextFile(TextWriteFile):
    """Text over a binary file, which a transaction can commit."""

    def commit(self) -> None:
        self.close()
        self._binary.commit()
