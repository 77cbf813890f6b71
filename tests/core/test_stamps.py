from netfs.core import stamps


def test_stamps_order_adoption_below_edits_below_commits():
    clock = stamps.Clock()
    first = clock.stamp("")
    edited = stamps.just_above(first, "f" * 128)
    ranked = [
        stamps.adopted(1, "f" * 128),
        stamps.adopted(2**62, "0" * 128),
        first,
        edited,
        stamps.just_above(edited, "0" * 128),
        clock.stamp(""),
    ]
    assert sorted(set(ranked)) == ranked


def test_a_stamp_is_above_one_from_the_future():
    future = "17" + "f" * 31
    assert stamps.Clock().stamp(future) > future
