import codecs
import ipaddress
import os

import pytest

from netfs import InvalidArgument
from netfs.cli.commands import proxy, serve
from netfs.cli.config.sections import Config
from support.servers import Process, netfs_command

CLEAN = """\
[server]
folder = ${here}/dätä
port = 15000
max-file-size = 2 GiB
allow =
    10.0.0.0/8
    ::1
"""
LOGGING = """
[loggers]
keys = root
[handlers]
keys = file
[formatters]
keys = plain
[logger_root]
level = INFO
handlers = file
[handler_file]
class = FileHandler
args = ('HERE/netfs.log',)
formatter = plain
[formatter_plain]
format = <%(levelname)s> %(message)s
"""


@pytest.fixture
def read(tmp_path):
    def read(data, name=None):
        path = tmp_path / "netfs.conf"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        config = Config(str(path))
        return config.read(
            config.server_section(name), [serve._FOLDER, *serve._OPTIONS]
        )

    return read


def test_keys_are_the_flags(read, tmp_path):
    values = read(CLEAN)
    assert (values["folder"], values["port"]) == (f"{tmp_path}/dätä", 15000)
    assert values["allow"] == tuple(map(ipaddress.ip_network, ["10.0.0.0/8", "::1"]))
    assert (values["max_file_size"], values["host"]) == (2 << 30, "0.0.0.0")
    assert set(values) == {parameter.name for parameter in serve.serve.params}


def test_the_defaults(read):
    values = read("[server]")
    keys = (
        "port max_file_size max_operations max_connections request_timeout idle_timeout"
    )
    assert [values[key] for key in keys.split()] == [
        14000,
        2**40,
        10**6,
        10**4,
        60,
        600,
    ]


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", " \t\n\n"),
        CLEAN.replace("port", "  port").replace("[server]", " [ server ] # main"),
        CLEAN.rstrip(),
    ],
    ids=range(8),
)
def test_files_as_people_save_them(read, saved):
    assert read(saved) == read(CLEAN)


@pytest.mark.parametrize("section", ["server-b", "server.b"])
def test_named_sections_and_interpolation(read, section):
    text = f"[x]\nroot=${{cwd}}\n[server]\n[{section}]\n"
    text += "leaf=$$b\nfolder=${x:root}/${leaf}"
    assert read(text, "b")["folder"] == f"{os.getcwd()}/$b"


def test_a_dollar_in_the_files_own_path(tmp_path):
    (tmp_path / "$x%").mkdir()
    (tmp_path / "$x%/c").write_text("[server]\nfolder = ${here}")
    values = Config(f"{tmp_path}/$x%/c").read("server", [serve._FOLDER])
    assert values["folder"] == f"{tmp_path}/$x%"


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("folder = x", "line 1 comes before any"),
        ("[server]\nfolder", "line 2 is not 'key = value'"),
        ("[server]\nport=1\nport=2", "line 3 sets 'port' a second time"),
        ("[server]\nfoldr = x", "did you mean folder"),
        ("[server]\nport = http", "port: 'http' is not a port"),
        ("[server]\nfolder = x # data", "a comment must have a line of its own"),
        ("[server]\nfolder = ${nope}", "{nope} is not defined"),
        ("[server]\nfolder = 'x'", "without quotes"),
        ("[server]\nfolder = $x", "must start"),
        ("[server]\nfolder = ${folder}", "refers to itself"),
        ("[server-a]", r"give the NAME of one of \[server-a\]"),
        ("[sever]", r"is \[sever\] a typo"),
        ("[proxy]", "add one"),
        (CLEAN.encode("latin-1"), "save it as UTF-8"),
        ("#" * 2**21, "too large"),
    ],
    ids=range(15),
)
def test_mistakes_are_named(read, text, why):
    with pytest.raises(InvalidArgument, match=why) as caught:
        read(text)
    assert str(caught.value).isprintable()


def test_a_typo_among_the_defaults_draws_a_warning(read, caplog):
    others = "".join(f"{key} = 1\n" for key in ["backends", "tls_ca", "sqlalchemy.url"])
    own = {option.key for option in serve._OPTIONS}
    others += "".join(f"{o.key} = 1\n" for o in proxy._OPTIONS if o.key not in own)
    read(f"[DEFAULT]\n{others}auth_kye = public.pem\n[server]")
    (warning,) = caplog.messages
    assert "'auth_kye' in [DEFAULT] is ignored; did you mean auth_key?" in warning


@pytest.mark.parametrize("inline", [True, False])
def test_serve_conf_serves_and_logs_as_told(spawn, nobody, tmp_path, inline):
    text = f"[server.a]\nfolder=${{here}}/data\nhost=127.0.0.1\nport={nobody.port}\n"
    text += LOGGING.replace("HERE", "${here}") if inline else ""
    (tmp_path / "conf").write_text(text, "utf-8-sig")
    (tmp_path / "log.conf").write_text(LOGGING.replace("HERE", "%(here)s"), "utf-16")
    log = tmp_path / "netfs.log"

    class Logging(Process):
        def _is_ready(self):
            return log.exists() and "<INFO> serving" in log.read_text()

    flags = [] if inline else ["-l", tmp_path / "log.conf"]
    server = spawn(
        "serve-conf", tmp_path / "conf", "a", *flags, kind=Logging, where=False
    )
    netfs_command("upload", "a", "-", "-p", nobody.port, input=b"1")
    assert (tmp_path / "data/a").read_bytes() == b"1"
    assert server.log == ""
