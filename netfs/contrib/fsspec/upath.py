"""The class that universal-pathlib's ``UPath`` gives for a netfs URL."""

import fsspec
from upath import UPath

from netfs.net.address import Address, parse_address

# universal-pathlib parses URLs by the file system's class only if that is loaded.
fsspec.get_filesystem_class("netfs")


class NetfsPath(UPath):
    """A path that keeps its server when it is turned into a string."""

    __slots__ = ()

    def __str__(self) -> str:
        text, options = super().__str__(), self.storage_options
        if not (text.startswith("netfs://") and (host := options.get("host"))):
            return text
        port = options.get("port")
        server = parse_address(host) if port is None else Address(host, port)
        return f"netfs://{server}/{text.removeprefix('netfs://').lstrip('/')}"
