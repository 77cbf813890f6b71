"""Random transactions, against a model made of dictionaries."""

import tempfile

import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from netfs import errors
from support.data import files_in, staged
from support.stores import contents, names, opened, put, read

NAMES = ["a", "a/b", "a/b/c", "a/d", "ab"]
ACTIONS = ["put"] * 4 + ["delete", "delete", "commit", "commit", "rollback", "read"]
steps = st.lists(
    st.tuples(st.integers(0, 1), st.sampled_from(ACTIONS), st.sampled_from(NAMES)),
    min_size=10,
    max_size=40,
)


def nested(one, other):
    return one.startswith(other + "/") or other.startswith(one + "/")


class Model:
    def __init__(self):
        self.committed, self.pending = {}, [{}, {}]

    def view(self, who):
        merged = self.committed | self.pending[who]
        return {name: data for name, data in merged.items() if data is not None}

    def step(self, who, action, name, data):
        """Return what is read, or the class of the error."""
        view = self.view(who)
        if action == "read":
            return view.get(name, errors.NotFound)
        if action in ("commit", "rollback"):
            self.committed = view if action == "commit" else self.committed
            self.pending[who] = {}
        elif any(held == name or nested(held, name) for held in self.pending[1 - who]):
            return errors.Locked
        elif action == "delete" and name not in view:
            return errors.NotFound
        elif action == "put" and any(nested(file, name) for file in view):
            return errors.NameClash
        else:
            self.pending[who][name] = data if action == "put" else None
        return None


async def act(transaction, action, name, data):
    try:
        if action == "read":
            return await read(transaction, name)
        if action == "put":
            await put(transaction, name, data)
        else:
            await getattr(transaction, action)(*([name] if action == "delete" else []))
    except errors.NetfsError as error:
        return errors.NotFound if isinstance(error, errors.NotFound) else type(error)
    return None


async def check(store, steps):
    model, transactions = Model(), [store.begin(), store.begin()]
    for number, (who, action, name) in enumerate(steps):
        data = b"%d" % number
        expected = model.step(who, action, name, data)
        assert await act(transactions[who], action, name, data) == expected
        assert await names(transactions[who], limit=2) == sorted(model.view(who))
    for transaction in transactions:
        await transaction.rollback()
    return model.committed


@settings(max_examples=100)
@given(steps)
def test_a_folder_store_behaves_like_the_model(steps):
    async def run(folder):
        async with opened(folder) as store:
            committed = await check(store, steps)
            assert (files_in(folder), staged(folder)) == (committed, [])
            assert len(store.locks) == 0
        async with opened(folder) as store:
            assert await contents(store) == committed

    with tempfile.TemporaryDirectory() as folder:
        trio.run(run, folder)
