"""The shape of the code base. import-linter checks the layers; this checks the rest."""

import ast
import configparser
import graphlib
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    )


@pytest.fixture(scope="module")
def modules():
    return {
        module_name(p): ast.parse(p.read_bytes()) for p in ROOT.glob("netfs/**/*.py")
    }


def classes(modules):
    for name, tree in modules.items():
        yield from ((name, n) for n in ast.walk(tree) if isinstance(n, ast.ClassDef))


def find_circle(modules):
    """Counts every import: in functions and under TYPE_CHECKING too."""

    def imported(tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, "imports are absolute"
                for alias in node.names:
                    inner = f"{node.module}.{alias.name}"
                    yield inner if inner in modules else node.module

    try:
        graph = {name: set(imported(tree)) for name, tree in modules.items()}
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_no_file_is_in_an_import_circle(modules):
    assert find_circle(modules) is None


def test_a_circle_is_found_even_if_it_is_only_for_types():
    sources = {"p.a": "from p import b", "p.b": "if TYPE_CHECKING: from p.a import A"}
    circle = find_circle({name: ast.parse(text) for name, text in sources.items()})
    assert set(circle) == {"p.a", "p.b"}


def test_few_modules_lie_directly_in_the_package():
    assert len(list(ROOT.glob("netfs/*.py"))) <= 7


def test_every_module_and_class_has_a_docstring(modules):
    named = [*modules.items(), *((f"{m}.{c.name}", c) for m, c in classes(modules))]
    assert [name for name, node in named if not ast.get_docstring(node)] == []


def test_no_two_classes_have_the_same_name(modules):
    names = Counter(node.name.lstrip("_") for _, node in classes(modules))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_tests_mirror_the_package(modules):
    tested = {
        ".".join(["netfs", *path.parent.relative_to(ROOT / "tests").parts])
        for path in ROOT.glob("tests/**/test_*.py")
    }
    assert tested <= modules.keys()
    packages = {module_name(path) for path in ROOT.glob("netfs/*/__init__.py")}
    assert packages <= {".".join(name.split(".")[:2]) for name in tested}


def loaded_by(module):
    code = f"import sys, {module}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_imports_are_lazy():
    assert not loaded_by("netfs") & {"trio", "click", "tqdm", "sqlite3"}
    assert not loaded_by("netfs") & {"django", "fsspec", "score.init", "transaction"}
    assert not loaded_by("netfs.cli.main") & {"trio", "tqdm", "sqlite3"}
    extras = {"jwt", "cryptography", "httpx", "httptools", "prometheus_client"}
    assert not loaded_by("netfs.cli.main, netfs.app") & extras


def test_ci_runs_the_readme_test_command():
    command = (ROOT / ".ci/run").read_text().splitlines()[-1]
    assert f"    {command}\n" in (ROOT / "README.rst").read_text()


def test_setup_lists_every_package():
    (setup := configparser.ConfigParser()).read(ROOT / "setup.cfg")
    found = {
        ".".join(path.parent.relative_to(ROOT).parts)
        for path in ROOT.glob("netfs/**/__init__.py")
    }
    listed = setup["options"]["packages"].replace("score.netfs", "netfs.contrib.score")
    assert set(listed.split()) == found


def test_the_contributing_page_shows_the_layers_that_are_checked():
    (setup := configparser.ConfigParser()).read(ROOT / "setup.cfg")
    layers = setup["importlinter:contract:layers"]["layers"].strip().splitlines()
    checked = {
        (str(number), module)
        for number, layer in enumerate(reversed(layers), 1)
        for module in re.split(" [|:] ", layer)
    }
    page = (ROOT / "docs/contributing.rst").read_text()
    assert set(re.findall(r"^(\d) +``(\w+)/?``", page, re.MULTILINE)) == checked


def test_the_files_that_the_manual_names_exist():
    text = "".join(page.read_text() for page in ROOT.glob("docs/*.rst"))
    named = set(re.findall(r"``((?:netfs|tests)/[\w/]*(?:\.py|/))``", text))
    assert len(named) > 20
    assert sorted(path for path in named if not (ROOT / path).exists()) == []
