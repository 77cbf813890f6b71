"""Every answer is the same wherever the rows are: in memory, in SQLite, or in both."""

import itertools
import random

import pytest

from netfs.core.records import CORRUPT, Attributes, Entry
from netfs.stores.folder.catalog import catalog as catalog_module
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.damage import CatalogDamage
from netfs.stores.folder.catalog.memtable import Memtable
from netfs.stores.folder.catalog.reader import LogPosition, Row
from netfs.stores.folder.catalog.update import Update
from netfs.stores.folder.catalog.writer import CatalogWriter
from netfs.stores.folder.commitlog.encoding import decode, encode

NAMES = ["a", "a-b", "a/b", "a/b/c", "a/c", "a0", "b", "b/語", "c"]
DIGESTS = ["", "1" * 128, "2" * 128]


def stamp(number):
    return f"1{number:032x}"


def random_update(rng, number, catalog):
    update, marks = Update(number, number), rng.random() < 0.3
    for name in sorted(rng.sample(NAMES, rng.randint(1, 4))):
        old = catalog.get(name)
        if not marks:
            sha512, said = rng.choice(DIGESTS), Attributes("a/b", {"k": "語"}, True)
            entry = Entry(name, len(sha512), sha512, 5, stamp(number), said)
            update.add(Row(entry, number, 7, rng.choice([None, 9])), old, None)
        elif old and old.entry.sha512:
            damage = None if old.entry.damage else CORRUPT
            update.add(old._replace(entry=old.entry._replace(damage=damage)), old, None)
    if not marks:
        update.commit = f"id{number}", stamp(number)
    return update


def store(stored, tables):
    for table in tables:
        stored.put(table.history, lambda: None)
        stored.add_commits(table.commits)


def answers(catalog, number):
    places = list(itertools.product(["", "a", "a/b", "b"], ["", "a", "a/b"], [1, 20]))
    feed = catalog.changed(0, "", 100)
    cursors = [(row.change, row.entry.name) for row in feed]
    return {
        "rows": (catalog.rows(NAMES), list(map(catalog.is_live, NAMES))),
        "live": [catalog.live(*place) for place in places],
        "versions": [catalog.versions(*place) for place in places],
        "damaged": [catalog.damaged(*place) for place in places],
        "holder": [catalog.holder(DIGESTS[1], *place[:2]) for place in places],
        "untouched": [catalog.is_untouched(f"{name}/c", [name]) for name in NAMES],
        "feed": [feed, *(catalog.changed(*cursor, 2) for cursor in cursors)],
        "behind": [catalog.count_changed(*cursor, 1) for cursor in cursors],
        "members": [
            catalog.members(stamp(each), after, limit)
            for each in range(number + 1)
            for after, limit in [("", 2), ("a/b", 9)]
        ],
        "ids": [catalog.stamp_of(f"id{each}") for each in range(number + 1)],
        "totals": (catalog.files, catalog.size, catalog.damaged_files),
        "latest": (catalog.last_change, catalog.highest_stamp),
    }


@pytest.fixture
def database(tmp_path, closing):
    def make(name):
        (tmp_path / name).touch()
        stored = closing(CatalogWriter(str(tmp_path / name), CatalogDamage()))
        stored.create()
        stored.upgrade(LogPosition(b"", 0, 0), "")
        stored.write(CatalogWriter.mark_replica)
        stored._all("PRAGMA synchronous = OFF")
        return stored

    return make


@pytest.mark.parametrize("seed", range(8))
def test_memory_over_sqlite_answers_as_sqlite_alone_would(seed, database, monkeypatch):
    monkeypatch.setattr(catalog_module, "_ROWS_AT_A_TIME", 2)
    rng, plain, lagging = random.Random(seed), database("plain"), database("lagging")
    catalog, writing = FolderCatalog(lagging), None
    for number in range(1, 25):
        if not (update := random_update(rng, number, catalog)).rows:
            continue
        (table := Memtable()).add_rows(update.rows, number)
        if rng.random() < 0.2:
            catalog.publish(update, table)
        else:
            catalog.publish(*decode(b"".join(encode([update]))))
            table.add_notes(update)
        store(plain, [table])
        if writing and rng.random() < 0.5:
            catalog.drop(writing)
            writing = None
        elif not writing and rng.random() < 0.3:
            store(lagging, writing := catalog.seal())
        assert answers(catalog, number) == answers(FolderCatalog(plain), number)
