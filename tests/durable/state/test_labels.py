"""Which objects of a state have labels, and for how long."""

from amrita_trio.durable._state.tracking import labels as labels_module
from amrita_trio.durable._state.tracking.labels import Labels


def test_only_an_object_of_the_state_gets_a_label_and_it_keeps_that():
    labels = Labels()
    first = []
    second = []
    labels.set_small_state([id(first), id(second)])
    assert labels.give([]) is None
    assert labels.give(first) == labels.give(first) != labels.give(second)
    assert labels.objects[labels.give(second)] is second


def test_the_labels_of_two_processes_differ():
    item = []
    given = set()
    for _ in range(2):
        labels = Labels()
        labels.count_in([id(item)])
        given.add(labels.give(item))
    assert len(given) == 2


def test_a_label_that_is_loaded_twice_stays_with_the_first_object():
    labels = Labels()
    first = []
    second = []
    labels.adopt("a", first)
    labels.adopt("a", second)
    assert (labels.give(first), labels.give(second)) == ("a", None)


def test_each_new_label_changes_the_version():
    labels = Labels()
    versions = {labels.version}
    for label in "abc":
        labels.adopt(label, [])
        versions.add(labels.version)
    assert len(versions) == 4


def test_an_object_is_in_a_large_state_until_its_last_fragment_goes():
    labels = Labels()
    once = []
    twice = []
    thrice = []
    labels.count_in(map(id, [once, twice, twice, thrice, thrice, thrice]))
    labels.count_out([id(once), id(twice), id(thrice), id(thrice), id(thrice)])
    assert [labels.give(item) is not None for item in (once, twice, thrice)] == [False, True, False]


def test_only_the_latest_to_leave_keep_their_labels(monkeypatch):
    monkeypatch.setattr(labels_module, "_DEPARTED_KEPT", 2)
    labels = Labels()
    items = {name: [] for name in "abcde"}
    for name, item in items.items():
        labels.count_in([id(item)])
        labels.adopt(name, item)

    def kept_after(names):
        labels.count_out([id(items[name]) for name in names])
        labels.forget_departed()
        return "".join(labels.objects)

    assert kept_after("a") == "abcde"
    assert kept_after("b") == "abcde"
    labels.count_in([id(items["a"])])
    assert kept_after("ac") == "acde"
    labels.count_in([id(items["a"])])
    assert kept_after("de") == "ade"
