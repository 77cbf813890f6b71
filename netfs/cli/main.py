"""The ``netfs`` command, which is also ``score netfs``."""

import click

from netfs.cli.commands import (
    backups,
    cluster,
    demo,
    files,
    folders,
    health,
    proxy,
    registry,
    serve,
    tokens,
    trees,
)
from netfs.cli.group import Group
from netfs.version import VERSION


@click.group(
    "netfs",
    cls=Group,
    commands=[
        demo.demo,
        serve.serve,
        serve.serve_conf,
        proxy.proxy,
        proxy.proxy_conf,
        cluster.cluster,
        files.upload,
        files.download,
        files.ls,
        files.stat,
        files.rm,
        files.cp,
        files.mv,
        trees.copy,
        trees.sync,
        trees.checkout,
        registry.registry,
        health.status,
        health.scrub,
        health.gc,
        backups.backup,
        backups.restore,
        folders.check,
        folders.downgrade,
        tokens.keygen,
        tokens.token,
        tokens.access_key,
        tokens.url,
    ],
)
@click.version_option(VERSION, message="netfs %(version)s")
def main() -> None:
    """A transactional file server, and its client."""
