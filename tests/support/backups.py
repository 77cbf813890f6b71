"""Running ``backup``, ``restore`` and ``check``, and looking at the result."""

import json

import trio

from support.servers import netfs_command
from support.stores import opened, read


def reported(*arguments, code=0):
    """Run a command with --json, and return what it prints."""
    done = netfs_command(*arguments, "--json")
    assert done.returncode == code, done.stderr
    return json.loads(done.stdout)


def refused(*arguments):
    """Return the one line of a command that fails."""
    done = netfs_command(*arguments)
    lines = done.stderr.decode().splitlines()
    assert (done.returncode, len(lines)) == (1, 1), done.stderr
    return lines[0]


async def described(store):
    """Return every file of a store with its content, time and attributes."""
    transaction, found, after = store.begin(), {}, ""
    while after is not None:
        page = await transaction.list("", after, 1000)
        for each in page.entries:
            content = await read(transaction, each.name)
            found[each.name] = content, each.mtime_ns, each.attributes
        after = page.next
    await transaction.rollback()
    return found


def in_folder(folder):
    async def look():
        async with opened(folder) as store:
            assert (await store.status())["problems"] == []
            return await described(store)

    return trio.run(look)


def on_server(server):
    return trio.from_thread.run(described, server.store, trio_token=server._token)
