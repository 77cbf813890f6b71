"""``python -m netfs``."""

from netfs.cli.main import main

main(prog_name="netfs")
