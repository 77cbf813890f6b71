"""Decides whether a history is strictly serialisable, from what its clients saw.

That is so if commits and reads can be put in one order, in which each read sees the
last write before it, each condition holds, and nothing comes before what had ended
when it began. A commit of unknown outcome is either in that order, whole, or not at
all. Stamps only suggest the order of each name's writes.
"""

import bisect
import graphlib
import itertools
from collections import defaultdict

from support.data import digest


class Violation(AssertionError):
    pass


def require(condition, what, *details):
    if not condition:
        raise Violation(f"{what}: {repr(details)[:2000]}")


def check(commits, reads):
    """`commits` are those that took effect, by stamp."""
    versions = defaultdict(list)
    for stamp in sorted(commits):
        for name in commits[stamp].writes:
            versions[name].append(stamp)
    before = defaultdict(set)
    for name, stamps in versions.items():
        last = None
        for stamp in stamps:
            _check_conditions(commits[stamp], name, last)
            last = commits[stamp].writes[name]
        for earlier, later in itertools.pairwise(stamps):
            before[later].add(earlier)
    for number, read in enumerate(reads):
        if read.stamp:
            require(
                read.stamp in versions[read.name], "a read of nothing written", read
            )
            before[number].add(read.stamp)
            at = versions[read.name].index(read.stamp)
            for later in versions[read.name][at + 1 : at + 2]:
                before[later].add(number)
    events = commits | dict(enumerate(reads))
    _add_real_time(before, events)
    precedes = _order(before, events)
    for number, read in enumerate(reads):
        if not read.stamp:
            stamps = [None, *versions[read.name], None]
            require(
                any(
                    (one is None or commits[one].writes[read.name] is None)
                    and not (one and precedes(number, one))
                    and not (after and precedes(after, number))
                    for one, after in itertools.pairwise(stamps)
                ),
                "a stale read",
                read,
            )


def _check_conditions(commit, name, last):
    if name in commit.bases:
        found = last and digest(last)
        require(commit.bases[name] == found, "a condition did not hold", name, commit)
    if commit.writes[name] is None:
        require(last is not None, "a condition did not hold", name, commit)


def _add_real_time(before, events):
    """Through a chain of moments, which takes few edges."""
    ended = [key for key in events if getattr(events[key], "outcome", "") != "unknown"]
    ended.sort(key=lambda key: events[key].ended)
    times = [events[key].ended for key in ended]
    for number, key in enumerate(ended):
        before["moment", number] |= {key, ("moment", number - 1)}
    for key, event in events.items():
        before[key].add(("moment", bisect.bisect_left(times, event.began) - 1))


def _order(before, events):
    """Return a function that tells whether one event must precede another."""
    try:
        order = list(graphlib.TopologicalSorter(before).static_order())
    except graphlib.CycleError as error:
        cycle = [events[key] for key in error.args[1] if key in events]
        has_read = any(not hasattr(event, "writes") for event in cycle)
        require(False, "a stale read" if has_read else "commits out of order", cycle)
    bits, earlier = {key: 1 << number for number, key in enumerate(order)}, {}
    for key in order:
        earlier[key] = 0
        for other in before[key]:
            earlier[key] |= earlier[other] | bits[other]
    return lambda one, other: bool(earlier[other] & bits[one])
