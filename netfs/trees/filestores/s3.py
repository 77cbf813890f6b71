"""A prefix of an S3 bucket, as a source."""

import base64
import contextlib
import email.utils
import functools
import hashlib
import logging
import re
import sys
import time
import urllib.parse
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import boto3
import trio
from botocore.config import Config
from botocore.exceptions import (
    BotoCoreError,
    ClientError,
    NoCredentialsError,
    ParamValidationError,
)
from urllib3.exceptions import HTTPError

from netfs.errors import (
    AccessDenied,
    Damaged,
    InvalidArgument,
    NetfsError,
    NotFound,
    ProtocolError,
    Unreachable,
)
from netfs.trees.filestores import walk
from netfs.trees.filestores.digests import DigestCache
from netfs.trees.ignores import IgnoreRules
from netfs.trees.interface import Changed, File, Listing, Sink
from netfs.trees.pacing import Pace
from netfs.util import tasks

log = logging.getLogger("netfs.filestores")

#: Ranges of one file that are fetched at once, and pieces to each.
_AT_ONCE, _PIECES = 3, 4
#: Keys to a page: the most that S3 gives.
_PAGE = 1000
#: Seconds before each attempt at a body.
_PAUSES = (0.0, 0.0, 0.1, 0.3, 1.0)
_HASHES = ("sha512", "sha256", "sha1", "md5")
_MD5 = re.compile("[0-9a-fA-F]{32}")


class S3FileStore:
    """The keys under a prefix of an S3 bucket as a ``Source``."""

    is_remote = True

    def __init__(
        self,
        bucket: str,
        prefix: str,
        endpoint_url: str | None,
        region: str | None,
        pace: Pace,
        timeout: float,
    ) -> None:
        self._bucket, self._pace = bucket, pace
        self._prefix = prefix and prefix.rstrip("/") + "/"
        self.location = f"s3://{bucket}/{urllib.parse.quote(prefix.rstrip('/'))}"
        config = Config(
            connect_timeout=timeout,
            read_timeout=timeout,
            retries={"mode": "standard"},
            max_pool_connections=64,
        )
        with self._failing(""):
            self._client = boto3.Session().client(
                "s3", endpoint_url=endpoint_url, region_name=region, config=config
            )
        self._digests = DigestCache(f"{self._client.meta.endpoint_url} {self.location}")
        #: Versions that were read so soon that their fingerprint may fit another too.
        self._unsettled: set[tuple[str, str | None]] = set()
        #: Until one turns out not to be, an ETag that looks like an MD5 is checked.
        self._has_md5s = True

    def freeze(self) -> contextlib.nullcontext[None]:
        return contextlib.nullcontext()

    async def scan(self, rules: IgnoreRules) -> Listing:
        exists = not self._prefix  # a prefix is there only if some key starts with it
        slashed: list[str] = []
        self._unsettled.clear()

        def read(file: File) -> bytes:
            return trio.from_thread.run(self._get, file, 0, file.size)

        def scan() -> Listing:
            self._digests.load()
            listing = walk.walk(children, read, rules)
            self._digests.tidy()
            return listing

        def children(folder: str) -> Iterator[walk.FolderEntry]:
            nonlocal exists
            start = self._prefix + (folder and folder + "/")
            for page in self._pages(folder, start):
                for item in page.get("CommonPrefixes", ()):
                    exists = True
                    yield walk.FolderEntry(item["Prefix"][len(start) : -1], walk.FOLDER)
                for item in page.get("Contents", ()):
                    exists = True
                    if name := item["Key"][len(start) :]:
                        path = walk.join(folder, name)
                        yield walk.FolderEntry(name, self._file(path, item))
                    elif item["Size"]:  # an empty one just marks the folder
                        slashed.append(folder + "/")

        listing = await trio.to_thread.run_sync(scan, abandon_on_cancel=True)
        if not exists and await self._head(self._prefix[:-1], ""):
            raise InvalidArgument(f"{self.location} is a file, not a folder")
        listing.exists = exists
        listing.unstorable |= dict.fromkeys(slashed, "its key ends with '/'")
        return listing

    async def entry(self, path: str) -> File | None:
        if found := await self._head(self._prefix + path, path):
            return self._file(path, found | {"Size": found["ContentLength"]})
        return None

    async def read_small(self, files: Sequence[File]) -> list[bytes]:
        return await self._get_all([(file, 0, file.size) for file in files])

    async def stream(
        self, file: File, sink: Sink, offset: int = 0, length: int | None = None
    ) -> None:
        end = file.size if length is None else min(file.size, offset + length)
        step = _PIECES * self._pace.piece
        starts = range(offset, end, step)
        is_whole = len(starts) > 1 and (offset, end) == (0, file.size)
        verifier = await self._checksum_of(file) if is_whole else None
        for first in range(0, len(starts), _AT_ONCE):
            ranges = [
                (file, start, min(step, end - start))
                for start in starts[first : first + _AT_ONCE]
            ]
            pieces = await self._get_all(ranges)
            if verifier:
                for data in pieces:
                    await trio.to_thread.run_sync(verifier.update, data)
                if first + _AT_ONCE >= len(starts):
                    verifier.finish()  # before the sink has all of a bad object
            for data in pieces:
                await sink(data)

    def remember(self, files: Sequence[File]) -> None:
        self._digests.put(
            file
            for file in files
            if not file.sha512 or (file.path, file.fingerprint) not in self._unsettled
        )

    def close(self) -> None:
        self._client.close()

    async def _head(self, key: str, path: str) -> Any:
        def head() -> Any:
            with contextlib.suppress(Changed), self._failing(path):
                return self._client.head_object(Bucket=self._bucket, Key=key)

        await self._pace.requests.take()
        return await trio.to_thread.run_sync(head, abandon_on_cancel=True)

    async def _checksum_of(self, file: File) -> "_Verifier | None":
        """Ask for the whole object's checksum, which does not come with a range."""

        def ask() -> Any:
            request = {"Bucket": self._bucket, "Key": self._prefix + file.path}
            with self._failing(file.path):
                with contextlib.suppress(ClientError):
                    return self._client.head_object(**request, ChecksumMode="ENABLED")
                # A refused HEAD gives no reason, and a GET may be allowed all the same.
                found = self._client.get_object(**request, ChecksumMode="ENABLED")
                found["Body"].close()
                return found

        await self._pace.requests.take()
        found = await trio.to_thread.run_sync(ask, abandon_on_cancel=True)
        await self._require_unchanged(file, found)
        return _Verifier.of(found, self._where(file.path))

    async def _get_all(self, ranges: Sequence[tuple[File, int, int]]) -> list[bytes]:
        contents = [b""] * len(ranges)

        async def fetch(index: int) -> None:
            contents[index] = await self._get(*ranges[index])

        await tasks.each(range(len(ranges)), fetch, _AT_ONCE)
        return contents

    async def _get(self, file: File, offset: int, size: int) -> bytes:
        """Return a range, checked as far as S3 allows if it is the whole object."""
        if not size:
            return b""
        found, data = await self._fetch(file, offset, size)
        is_proven = False
        if size == file.size:
            if verifier := _Verifier.of(found, self._where(file.path)):
                await trio.to_thread.run_sync(verifier.update, data)
                verifier.finish()
            is_proven = await trio.to_thread.run_sync(_has_md5_as_etag, found, data)
            if not (is_proven or verifier) and self._expects_md5(found):
                data, is_proven = await self._read_again(file, data)
        if _is_fresh(found) and not is_proven:
            self._unsettled.add((file.path, file.fingerprint))
        return data

    def _expects_md5(self, found: Any) -> bool:
        is_plain = found.get("ServerSideEncryption") in (None, "AES256")
        return is_plain and self._has_md5s and bool(_MD5.fullmatch(_etag(found)))

    async def _read_again(self, file: File, first: bytes) -> tuple[bytes, bool]:
        """Tell damage on the way from an ETag that merely looks like an MD5."""
        found, data = await self._fetch(file, 0, file.size)
        if await trio.to_thread.run_sync(_has_md5_as_etag, found, data):
            return data, True
        if data != first:
            raise Damaged(f"{self._where(file.path)} differs each time that it is read")
        if self._has_md5s:
            self._has_md5s = False
            log.warning(
                "%s does not have the MD5 that its ETag suggests; taking this "
                "server's ETags for no checksums",
                self._where(file.path),
            )
        return data, False

    async def _fetch(self, file: File, offset: int, size: int) -> tuple[Any, bytes]:
        """Return the response and its body. Boto3 retries only until a body begins."""
        where, span = self._where(file.path), f"{offset}-{offset + size - 1}"
        request = {"Bucket": self._bucket, "Key": self._prefix + file.path}
        if size == file.size:
            request["ChecksumMode"] = "ENABLED"
        else:
            request["Range"] = f"bytes={span}"

        def get() -> tuple[Any, bytes, str]:
            with self._failing(file.path):
                found = self._client.get_object(**request)
            with contextlib.closing(found["Body"]) as body:
                try:
                    # Just one read: at the end boto3 would hold even a range against
                    # the checksum of the whole, which some servers send with it.
                    return found, body.read(size + 1), "the answer was cut short"
                except (BotoCoreError, HTTPError, OSError) as error:
                    return found, b"", _one_line(error)

        for pause in _PAUSES:
            await trio.sleep(pause)
            await self._pace.requests.take()
            await self._pace.bytes.take(size)
            found, data, why = await trio.to_thread.run_sync(
                get, abandon_on_cancel=True
            )
            await self._require_unchanged(file, found)
            sent = found.get("ContentRange", f"0-{file.size - 1}")
            if sent.removeprefix("bytes ").partition("/")[0] != span:
                raise ProtocolError(f"cannot read {where}: the server ignores ranges")
            if len(data) > size:
                raise _changed(file)
            if len(data) == size:
                return found, data
        raise Unreachable(f"cannot read {where} in {len(_PAUSES)} attempts: {why}")

    async def _require_unchanged(self, file: File, found: Any) -> None:
        """Raise unless a response is about the version that was scanned."""
        total = found.get("ContentRange", "").rpartition("/")[2]
        size = int(total) if total.isdecimal() else found.get("ContentLength")
        if size not in (None, file.size):
            raise _changed(file)
        if file.fingerprint in (None, seen := _fingerprint(found, file.size)):
            return
        tags = {each.partition(" ")[0] for each in (seen, file.fingerprint or "")}
        if len(tags - {""}) > 1:
            raise _changed(file)

        # Some servers round or clamp the date in a header, but not in a listing.
        def listed() -> str | None:
            key = self._prefix + file.path
            for item in next(self._pages(file.path, key)).get("Contents", ()):
                if item["Key"] == key:
                    return _fingerprint(item, item["Size"])
            return None

        now = await trio.to_thread.run_sync(listed, abandon_on_cancel=True)
        if now != file.fingerprint:
            raise _changed(file)

    def _pages(self, folder: str, start: str) -> Iterator[Any]:
        """Yield the pages of one folder's listing, fetching each when it is needed."""
        request = {"Bucket": self._bucket, "Prefix": start, "Delimiter": "/"}
        seen: set[str] = set()
        while True:
            trio.from_thread.run(self._pace.requests.take)
            page = {}
            with contextlib.suppress(Changed), self._failing(folder):
                page = self._client.list_objects_v2(**request, MaxKeys=_PAGE)
            # Any web server's answer would otherwise pass for an empty bucket.
            if "Name" not in page or (
                page.get("IsTruncated") and not page.get("NextContinuationToken")
            ):
                raise ProtocolError(
                    f"cannot list {self.location}: the answer is not an S3 listing; "
                    "check endpoint_url"
                )
            yield page
            if not page.get("IsTruncated"):
                return
            if (token := page["NextContinuationToken"]) in seen:
                raise ProtocolError(
                    f"cannot list {self.location}: the server repeats its pages"
                )
            request["ContinuationToken"] = token
            seen.add(token)

    def _file(self, path: str, item: Any) -> File:
        seen = _fingerprint(item, item["Size"])
        mtime_ns = int(item["LastModified"].timestamp() * 1000) * 10**6
        known = self._digests.get(path, seen) if _etag(item) else ""
        return File(sys.intern(path), item["Size"], mtime_ns, seen, known)

    def _where(self, path: str) -> str:
        return f"{self.location.rstrip('/')}/{path}".rstrip("/")

    @contextlib.contextmanager
    def _failing(self, path: str) -> Iterator[None]:
        where = self._where(path)
        try:
            yield
        except ClientError as error:
            code = error.response.get("Error", {}).get("Code")
            status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
            if code == "NoSuchBucket":
                raise NotFound(f"there is no bucket {self._bucket!r}") from None
            if status in (404, 416):
                raise Changed(f"{where} changed while it was being read") from None
            kind = AccessDenied if status in (401, 403) else NetfsError
            why = error.response.get("Error", {}).get("Message") or "no reason given"
            raise kind(f"cannot read {where}: {code}: {_one_line(why)}") from None
        except ParamValidationError:
            raise InvalidArgument(f"{self._bucket!r} is not a bucket's name") from None
        except NoCredentialsError:
            raise AccessDenied(
                f"cannot read {where}: no credentials were found; set "
                "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
            ) from None
        except BotoCoreError as error:
            if "Invalid header value" in str(error):  # which it goes on to quote
                raise InvalidArgument(
                    f"cannot read {where}: the AWS credentials hold a line break"
                ) from None
            raise Unreachable(f"cannot read {where}: {_one_line(error)}") from None
        except ValueError as error:
            raise InvalidArgument(f"cannot read {where}: {error}") from None


def _one_line(message: object) -> str:
    return " ".join(str(message).split())


def _changed(file: File) -> Changed:
    return Changed(f"{file.path!r} changed while it was being read")


def _headers(found: Any) -> Mapping[str, str]:
    headers: Mapping[str, str] = found["ResponseMetadata"]["HTTPHeaders"]
    return headers


def _etag(item: Any) -> str:
    tag: str = item.get("ETag", "").strip('"')
    return tag


def _fingerprint(item: Any, size: int) -> str:
    """Gateways make ETags up, so the size and the date count too."""
    tag = _etag(item)
    short = tag and hashlib.blake2b(tag.encode(), digest_size=16).hexdigest()
    # In whole seconds, which is all that a header has.
    date = int(item["LastModified"].timestamp()) if "LastModified" in item else ""
    return f"{short} {size} {date}"


def _has_md5_as_etag(found: Any, data: bytes) -> bool:
    if not _MD5.fullmatch(tag := _etag(found)):
        return False
    return hashlib.md5(data, usedforsecurity=False).hexdigest() == tag.lower()


def _is_fresh(found: Any) -> bool:
    """Whether the object could still be replaced by one with the same date."""
    try:
        now = email.utils.parsedate_to_datetime(_headers(found)["date"]).timestamp()
    except (KeyError, ValueError):
        now = time.time()
    date = found.get("LastModified")
    return date is None or abs(now - date.timestamp()) <= 1


class _Verifier:
    """Holds an object's bytes against the checksum that S3 keeps for it."""

    def __init__(self, name: str, expected: bytes, where: str) -> None:
        self._name, self._expected, self._where = name, expected, where
        self._crc, self._step = 0, _crcs().get(name)
        self._hash = None if self._step else hashlib.new(name, usedforsecurity=False)

    @classmethod
    def of(cls, found: Any, where: str) -> Self | None:
        """Return None unless a response has a checksum of the whole object."""
        headers = _headers(found)
        if headers.get("x-amz-checksum-type") == "COMPOSITE":
            return None
        for name in (*_HASHES, *_crcs()):
            # One that is made of parts ends in "-N", and so is not Base64.
            with contextlib.suppress(KeyError, ValueError):
                text = headers[f"x-amz-checksum-{name}"]
                if expected := base64.b64decode(text, validate=True):
                    return cls(name, expected, where)
        return None

    def update(self, data: bytes) -> None:
        if self._hash:
            self._hash.update(data)
        elif self._step:
            self._crc = self._step(data, self._crc)

    def finish(self) -> None:
        if self._hash:
            is_right = self._hash.digest() == self._expected
        else:
            is_right = self._crc == int.from_bytes(self._expected)
        if not is_right:
            what = f"the {self._name.upper()} that S3 keeps for it"
            raise Damaged(f"{self._where} does not match {what}")


@functools.cache
def _crcs() -> dict[str, Callable[[bytes, int], int]]:
    try:
        import anycrc
    except ImportError:
        log.warning("CRC32C and CRC64NVME are not verified; install netfs[s3] again")
        return {"crc32": zlib.crc32}
    return {
        "crc64nvme": anycrc.Model("CRC64-NVME").calc,
        "crc32c": anycrc.Model("CRC32-ISCSI").calc,
        "crc32": zlib.crc32,
    }
