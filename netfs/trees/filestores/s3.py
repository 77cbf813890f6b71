"""A prefix of an S3 bucket, as a source."""

import contextlib
import sys
import urllib.parse
from collections.abc import Iterator, Sequence
from typing import Any

import boto3
import trio
from botocore.config import Config
from botocore.exceptions import (
    BotoCoreError,
    ClientError,
    NoCredentialsError,
    ParamValidationError,
)

from netfs.errors import (
    AccessDenied,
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

#: Ranges of one file that are fetched at once, and pieces to each.
_AT_ONCE, _PIECES = 3, 4
#: Keys to a page: the most that S3 gives.
_PAGE = 1000
_MAX_FINGERPRINT = 128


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

    def freeze(self) -> contextlib.nullcontext[None]:
        return contextlib.nullcontext()

    async def scan(self, rules: IgnoreRules) -> Listing:
        exists = not self._prefix  # a prefix is there only if some key starts with it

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
                    if name := item["Key"][len(start) :]:  # not the folder's marker
                        path = walk.join(folder, name)
                        yield walk.FolderEntry(name, self._file(path, item))

        listing = await trio.to_thread.run_sync(scan, abandon_on_cancel=True)
        if not exists and await self._head(self._prefix[:-1], ""):
            raise InvalidArgument(f"{self.location} is a file, not a folder")
        listing.exists = exists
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
        for first in range(0, len(starts), _AT_ONCE):
            ranges = [
                (file, start, min(step, end - start))
                for start in starts[first : first + _AT_ONCE]
            ]
            for data in await self._get_all(ranges):
                await sink(data)

    def remember(self, files: Sequence[File]) -> None:
        self._digests.put(files)

    def close(self) -> None:
        self._client.close()

    async def _head(self, key: str, path: str) -> Any:
        def head() -> Any:
            with contextlib.suppress(Changed), self._failing(path):
                return self._client.head_object(Bucket=self._bucket, Key=key)

        await self._pace.requests.take()
        return await trio.to_thread.run_sync(head, abandon_on_cancel=True)

    async def _get_all(self, ranges: Sequence[tuple[File, int, int]]) -> list[bytes]:
        contents = [b""] * len(ranges)

        async def fetch(index: int) -> None:
            contents[index] = await self._get(*ranges[index])

        await tasks.each(range(len(ranges)), fetch, _AT_ONCE)
        return contents

    async def _get(self, file: File, offset: int, size: int) -> bytes:
        def get() -> bytes:
            with self._failing(file.path):
                found = self._client.get_object(
                    Bucket=self._bucket,
                    Key=self._prefix + file.path,
                    Range=f"bytes={offset}-{offset + size - 1}",
                )
                with contextlib.closing(found["Body"]) as body:
                    data: bytes = body.read(size + 1)
            whole = found.get("ContentRange", f"/{len(data)}").rpartition("/")[2]
            same = file.fingerprint in (None, _fingerprint(found))
            if not same or len(data) != size or whole != str(file.size):
                raise Changed(f"{file.path!r} changed while it was being read")
            return data

        if not size:
            return b""
        await self._pace.requests.take()
        await self._pace.bytes.take(size)
        return await trio.to_thread.run_sync(get, abandon_on_cancel=True)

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
        seen = _fingerprint(item)
        mtime_ns = int(item["LastModified"].timestamp() * 1000) * 10**6
        known = self._digests.get(path, seen) if seen else ""
        return File(sys.intern(path), item["Size"], mtime_ns, seen, known)

    @contextlib.contextmanager
    def _failing(self, path: str) -> Iterator[None]:
        where = f"{self.location}/{path}".rstrip("/")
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


def _fingerprint(item: Any) -> str | None:
    tag: str = item.get("ETag", "").strip('"')
    return tag if 0 < len(tag) < _MAX_FINGERPRINT else None
