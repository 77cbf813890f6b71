"""The content pool, and the checkouts that are made of it."""

import codecs
import contextlib
import re
import time
import urllib.parse
from collections.abc import AsyncGenerator, Sequence

import trio

from netfs.auth.urls import ASSETS
from netfs.core import checkouts, names
from netfs.core.checkouts import MAX_DEFINITION, DefinedFile
from netfs.core.records import PLAIN, Entry
from netfs.errors import (
    ConditionFailed,
    InvalidArgument,
    LimitExceeded,
    NameClash,
    NotFound,
    Unreachable,
)
from netfs.frontends.http import attributes, errors, listing, writing
from netfs.protocol import wire
from netfs.protocol.parser import too_large
from netfs.server.http import uploads
from netfs.server.http.frontend import Call
from netfs.server.http.request import Refusal
from netfs.util import tasks, textfiles, units

_CONTENT = re.compile("([0-9a-fA-F]{128})/([0-9]{1,19})")
#: What a path holds if the next line has been joined to it.
_JOINED = re.compile(r"[0-9a-fA-F]{128}[ \t]+[0-9]+[ \t]")
#: Bytes of a definition that are parsed before other requests get their turn.
_STEP = 16 * 1024
#: The longest byte order mark.
_MARK = 4


async def missing(call: Call) -> None:
    grant = call.caller.grant
    grant.require_pool()
    lacking = await _lacking(call, await _read_definition(call))
    await _reply_with_files(call, 200, {}, lacking)


async def stash(call: Call) -> None:
    """The answer is the same whether or not the pool had the content."""
    if not (found := _CONTENT.fullmatch(call.name)):
        raise InvalidArgument(
            "content is put at SHA512/SIZE, with 128 hexadecimal digits"
        )
    sha512, size = found[1].lower(), int(found[2])
    writing.require_fit(call, size)
    writing.require_plain_body(call)
    if call.request.length not in (None, size):
        raise writing.wrong_size(size)
    if attributes.content_digest(call.request.headers) not in (None, sha512):
        raise InvalidArgument("Content-Digest and the URL give different digests")
    upload = await call.transaction.stash(size, False)
    try:
        await writing.receive(call, upload, sha512, size)
    finally:
        await upload.abort()
    await listing.reply(call, {"sha512": sha512, "size": size})


async def create(call: Call) -> None:
    prefix = _writable_prefix(call)
    if (await call.transaction.list(prefix, "", 1)).entries:  # saves sending the body
        raise _exists(prefix)
    files = await _read_definition(call)
    async for file in tasks.in_turns(files):
        names.normalise(f"{prefix}/{file.path}")  # the prefix may make it too long
    await _reserve(call, prefix)
    if lacking := await _lacking(call, files) or await _link(call, prefix, files):
        await call.transaction.rollback()  # a slow reader must not hold the ID
        why = "the server lacks some content; put it into the pool, and ask again"
        error = {"error": "missing-content", "message": why}
        return await _reply_with_files(call, 424, error, lacking)
    await uploads.commit(call)
    where = f"{ASSETS}?prefix={urllib.parse.quote(prefix)}"
    made = {
        "prefix": prefix,
        "url": listing.origin(call) + where,
        "files": len(files),
        "size": sum(file.size for file in files),
    }
    return await listing.reply(call, made, 201, [("Location", where)])


async def erase(call: Call) -> None:
    prefix = _writable_prefix(call)
    call.caller.grant.require_read(prefix)  # or files would stay behind unseen
    seen: set[str] = set()
    # Look again once they are locked: the ID may have been erased and used anew.
    while found := await _further_names(call, prefix, seen):
        seen.update(found)
        async for name in tasks.in_turns(found):
            with contextlib.suppress(NotFound):
                await call.transaction.delete(name)
    if not (count := call.transaction.pending):
        raise NotFound(f"{prefix!r} does not exist")
    await uploads.commit(call)
    await listing.reply(call, {"prefix": prefix, "files": count, "exists": False})


def _writable_prefix(call: Call) -> str:
    prefix, grant = checkouts.prefix_of(call.name), call.caller.grant
    grant.require(grant.write.cover(prefix), f"write {prefix!r}")
    return prefix


def _exists(prefix: str) -> Refusal:
    why = f"{prefix!r} exists; choose another ID, or delete it"
    return Refusal(409, ConditionFailed.code, why)


async def _reserve(call: Call, prefix: str) -> None:
    """Lock the whole prefix, by writing it as a file and taking that back."""
    try:
        await uploads.put_whole(call.transaction, prefix, b"", PLAIN, uploads.ABSENT)
    except (ConditionFailed, NameClash):
        if call.caller.grant.read.cover(checkouts.FOLDER):
            with contextlib.suppress(NotFound):
                await call.transaction.stat(checkouts.FOLDER)
                raise NameClash(f"{checkouts.FOLDER!r} is a file") from None
        raise _exists(prefix) from None
    await call.transaction.delete(prefix)


async def _lacking(call: Call, files: Sequence[DefinedFile]) -> list[DefinedFile]:
    """Return the files whose content has to be sent, or raise if it cannot be."""
    lacking: list[DefinedFile] = []
    for start in range(0, len(files), wire.MAX_NAMES):
        await trio.lowlevel.checkpoint()
        batch = files[start : start + wire.MAX_NAMES]
        digests = set(await call.transaction.missing(list({f.sha512 for f in batch})))
        for file in batch:
            if file.sha512 not in digests:
                continue
            if file.size > (most := call.limits.max_file_size):
                raise LimitExceeded(f"cannot take {file.path!r}: {too_large(most)}")
            lacking.append(file)
    return lacking


async def _link(
    call: Call, prefix: str, files: Sequence[DefinedFile]
) -> list[DefinedFile]:
    """Return none, or the files whose content has been collected meanwhile."""
    now = time.time_ns()
    async for sha512, size, path in tasks.in_turns(files):
        try:
            await call.transaction.link(Entry(f"{prefix}/{path}", size, sha512, now))
        except NotFound:
            gone = {sha512, *(file.sha512 for file in await _lacking(call, files))}
            return [file for file in files if file.sha512 in gone]
    return []


async def _further_names(call: Call, prefix: str, seen: set[str]) -> list[str]:
    found: list[str] = []
    after: str | None = ""
    while after is not None:
        await trio.lowlevel.checkpoint()
        page = await call.transaction.list(prefix, after, wire.MAX_PAGE)
        if page.scanning:
            raise Unreachable("the server is still scanning its folder; try again")
        found += (entry.name for entry in page.entries if entry.name not in seen)
        if found[:1] == [prefix]:
            raise NameClash(f"{prefix!r} is a file, not a checkout")
        _require_room(call, len(seen) + len(found))
        after = page.next
    return found


def _require_room(call: Call, files: int) -> None:
    if files > (most := call.limits.max_operations):
        raise LimitExceeded(
            f"the checkout has more files than the server's --max-operations of {most}"
        )


async def _read_definition(call: Call) -> list[DefinedFile]:
    """Parse the body as it comes, so that a fault or a limit ends it early."""
    writing.require_plain_body(call)
    parser, has_line_end = checkouts.DefinitionParser("the definition"), False
    async with contextlib.aclosing(_text(call)) as pieces:
        async for text in pieces:
            parser.feed(text)
            _require_room(call, parser.count)
            has_line_end = has_line_end or "\n" in text or "\r" in text
    if call.caller.checks_tokens:
        call.caller.got_request()
    files = await trio.to_thread.run_sync(parser.finish)
    _require_room(call, len(files))
    if not has_line_end and _JOINED.search(files[0].path):
        raise InvalidArgument(
            "the definition has lost its line ends; with curl, use --data-binary"
        )
    return files


async def _text(call: Call) -> AsyncGenerator[str, None]:
    """Yield the body, decoded as ``textfiles.decode`` does a file."""
    _require_short(call.request.length or 0)
    data, size = b"", 0
    while len(data) < _MARK and (more := await call.exchange.next_data()) is not None:
        data += more
    decoder = codecs.getincrementaldecoder(textfiles.encoding_of(data))()
    piece: bytes | None = data
    while piece is not None:
        _require_short(size := size + len(piece))
        for start in range(0, len(piece), _STEP):
            await trio.lowlevel.checkpoint()
            yield _decode(decoder, piece[start : start + _STEP])
        piece = await call.exchange.next_data()
    yield _decode(decoder, b"")


def _decode(decoder: codecs.IncrementalDecoder, data: bytes) -> str:
    with contextlib.suppress(UnicodeError):
        if "\0" not in (text := decoder.decode(data, final=not data)):
            return text.replace("\ufeff", "")
    raise InvalidArgument("the definition is not UTF-8 or UTF-16 text")


def _require_short(size: int) -> None:
    if size > MAX_DEFINITION:
        most = units.format_size(MAX_DEFINITION)
        raise LimitExceeded(f"the definition is over {most}")


async def _reply_with_files(
    call: Call, status: int, members: dict[str, str], files: Sequence[DefinedFile]
) -> None:
    """Respond with JSON or, for a shell script, with the definition's own lines."""
    as_text = call.request.headers.get("accept", "").lower().startswith("text/plain")

    def encode() -> bytes:
        if as_text:
            return "".join(f"{f.sha512} {f.size} {f.path}\n" for f in files).encode()
        return errors.to_json({**members, "missing": [f._asdict() for f in files]})

    plain = [("Content-Type", "text/plain; charset=utf-8"), *errors.SAFE]
    body = await trio.to_thread.run_sync(encode)
    await call.exchange.respond(status, plain if as_text else errors.JSON, body)
