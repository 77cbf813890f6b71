"""The jobs by which proxies have their backends decide commits."""

import contextlib
import json

from netfs.core import names, votes
from netfs.core.votes import Greeting, Written
from netfs.errors import InvalidArgument, LimitExceeded
from netfs.frontends.native.context import Handler, JobContext
from netfs.protocol import fields, wire
from netfs.protocol.wire import Header, Job
from netfs.util.tasks import in_turns

#: The longest name with every character escaped, and its stamp.
_BYTES_PER_NAME = 6 * names.MAX_NAME_BYTES + 100


def _ballot(header: Header) -> tuple[str, int]:
    return fields.commit_key(header), fields.count(header, "ballot") or 0


async def _decide(context: JobContext, header: Header) -> Header:
    commit = fields.required(header, "commit", bool)
    return {"applied": await context.replica.voter.decide(*_ballot(header), commit)}


async def _inquire(context: JobContext, header: Header) -> Header:
    return (await context.replica.voter.inquire(*_ballot(header)))._asdict()


async def _written(context: JobContext, header: Header) -> Header:
    key, after = fields.commit_key(header), fields.text(header, "after") or ""
    return {"names": context.replica.voter.written(key, after, wire.MAX_NAMES)}


async def _vote(context: JobContext, header: Header) -> Header:
    voter = context.replica.voter
    if not fields.flag(header, "body"):
        await voter.vote(*_ballot(header), "", None)
        return {}
    body = bytearray()
    while (data := await context.connection.next_data()) is not None:
        body += data
        if len(body) > context.limits.max_operations * _BYTES_PER_NAME:
            raise LimitExceeded("the commit is over the server's --max-operations")
    written = []
    async for line in in_turns(body.splitlines()):
        written.append(_read_written(bytes(line)))
    await voter.vote(*_ballot(header), fields.commit_stamp(header), written)
    return {}


def _read_written(line: bytes) -> Written:
    with contextlib.suppress(ValueError, RecursionError):
        match json.loads(line):
            case str(name), str(base), bool(is_file):
                return Written(names.normalise_stored(name), base, is_file)
    raise InvalidArgument("a line of a vote is not a name, its base and its kind")


async def _greet(context: JobContext, header: Header) -> Header:
    standing = None
    if wanted := fields.text(header, "standing"):
        if wanted not in votes.VOTING:
            raise InvalidArgument("a proxy can only give a backend its vote")
        standing = wanted, fields.required(header, "epoch", str)
    others = fields.optional(header, "others", dict) or {}
    greeting = Greeting(
        fields.identifier(header, "proxy"),
        fields.required(header, "settings", dict),
        list(map(fields.read_mark, fields.optional(header, "marks", list) or [])),
        {
            fields.identifier({"store": store}, "store"): fields.read_mark(mark)
            for store, mark in others.items()
        },
        standing,
    )
    return await context.replica.voter.greet(greeting)


async def _renew(context: JobContext, header: Header) -> Header:
    context.caller.grant.require_proxy()
    context.leases.renew(fields.required(header, "leases", list))
    return {}


async def _replaced(context: JobContext, header: Header) -> Header:
    voter, asked = context.replica.voter, fields.required(header, "stamps", dict)
    found = [
        name
        for name, stamp in asked.items()
        if voter.has_replaced(
            names.normalise_stored(name), fields.stamp({"stamp": stamp})
        )
    ]
    return {"names": found}


JOBS: dict[Job, Handler] = {
    Job.DECIDE: _decide,
    Job.INQUIRE: _inquire,
    Job.WRITTEN: _written,
    Job.VOTE: _vote,
    Job.GREET: _greet,
    Job.RENEW: _renew,
    Job.REPLACED: _replaced,
}
