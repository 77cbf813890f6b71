"""The MD5 of some content, and the further checksum that a client asks for."""

import base64
import hashlib
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import anycrc

from netfs.frontends.s3.requests.errors import S3Error, not_built

HEADER = "x-amz-checksum-"
WHOLE, COMPOSITE = "FULL_OBJECT", "COMPOSITE"
#: Headers that start like a checksum's, and are none.
_SETTINGS = "algorithm", "mode", "type"


class Hash(Protocol):
    """What is used of ``hashlib``'s objects."""

    def update(self, data: bytes, /) -> None: ...
    def digest(self) -> bytes: ...


class _Crc:
    """A running CRC."""

    def __init__(self, step: Callable[[bytes, int], int], size: int) -> None:
        self._step, self._size, self._value = step, size, 0

    def update(self, data: bytes) -> None:
        self._value = self._step(data, self._value)

    def digest(self) -> bytes:
        return self._value.to_bytes(self._size)


def md5() -> Hash:
    return hashlib.md5(usedforsecurity=False)


_CRC32, _CRC32C, _CRC64 = (
    anycrc.Model(name).calc for name in ("CRC32", "CRC32-ISCSI", "CRC64-NVME")
)
ALGORITHMS: dict[str, Callable[[], Hash]] = {
    "CRC32": lambda: _Crc(_CRC32, 4),
    "CRC32C": lambda: _Crc(_CRC32C, 4),
    "CRC64NVME": lambda: _Crc(_CRC64, 8),
    "MD5": md5,
    "SHA1": hashlib.sha1,
    "SHA256": hashlib.sha256,
    "SHA512": hashlib.sha512,
}


class Checksum(NamedTuple):
    """One as S3 shows it: in Base64, and if it is made of parts, with their number."""

    algorithm: str
    value: str

    @property
    def kind(self) -> str:
        return COMPOSITE if "-" in self.value else WHOLE

    @property
    def header(self) -> tuple[str, str]:
        return HEADER + self.algorithm.lower(), self.value

    @property
    def element(self) -> tuple[str, str]:
        return f"Checksum{self.algorithm}", self.value


class Sums:
    """Hashes content on its way."""

    def __init__(self, algorithm: str | None, with_md5: bool = True) -> None:
        self.algorithm, self.md5 = algorithm, md5()
        self._other = ALGORITHMS[algorithm]() if algorithm else None
        #: All that are fed. A caller may add its own.
        self.hashes = [self.md5] * with_md5 + ([self._other] if self._other else [])

    def update(self, data: bytes) -> None:
        for each in self.hashes:
            each.update(data)

    @property
    def checksum(self) -> Checksum | None:
        if not (self.algorithm and self._other):
            return None
        return Checksum(self.algorithm, encode(self._other.digest()))

    def require(self, expected: Checksum | None) -> None:
        if expected and self.checksum != expected:
            why = f"the content does not match its {expected.algorithm}"
            raise S3Error("BadDigest", why)


def parse_algorithm(text: str | None) -> str | None:
    if text is None or (text := text.upper()) in ALGORITHMS:
        return text
    if text.startswith("XXHASH"):
        raise not_built("xxHash checksums")
    raise S3Error("InvalidRequest", f"a checksum is one of {', '.join(ALGORITHMS)}")


def given(headers: Mapping[str, str], of_parts: bool = False) -> Checksum | None:
    """Return the checksum in some headers, trailers or form fields."""
    found = [
        Checksum(parse_algorithm(name) or "", value)
        for key, value in headers.items()
        if key.startswith(HEADER) and (name := key[len(HEADER) :]) not in _SETTINGS
    ]
    if len(found) > 1:
        raise S3Error("InvalidRequest", "a request has at most one checksum")
    for algorithm, value in found:
        raw = decode(value.partition("-")[0] if of_parts else value)
        if len(raw) != len(ALGORITHMS[algorithm]().digest()):
            raise S3Error("InvalidRequest", f"the value of the {algorithm} is invalid")
    return found[0] if found else None


def encode(digest: bytes) -> str:
    return base64.b64encode(digest).decode()


def decode(text: str) -> bytes:
    """Return nothing for what is not Base64."""
    try:
        return base64.b64decode(text, validate=True)
    except ValueError:
        return b""
