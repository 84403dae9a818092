from collections import Counter
from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st

from connectors.kafka.membership import ShardAssignor


def rebalance(members, partitions):
    """The owner of each partition number. Both topics' partitions of a number must go together."""
    cluster = SimpleNamespace(partitions_for_topic=lambda topic: set(range(partitions)))
    joined = {name: member.metadata(["clicks", "orders"]) for name, member in members.items()}
    given_to = next(iter(members.values())).assign(cluster, joined)
    for name, assignment in given_to.items():
        members[name].on_assignment(assignment)
    owners = {(p.partition, name) for name, its in given_to.items() for p in its.partitions()}
    assert sorted(number for number, _ in owners) == list(range(partitions))
    return dict(owners)


@given(st.integers(1, 30), st.lists(st.none() | st.integers(0, 9), max_size=12))
def test_shards_are_shared_evenly_and_only_those_move_that_must(partitions, changes):
    members = {"first": ShardAssignor(by_key=True)}
    before = rebalance(members, partitions)
    for number, leaving in enumerate(changes):
        if leaving is None or len(members) == 1:
            members[f"m{number}"] = ShardAssignor(by_key=True)
            needed = partitions // len(members)
        else:
            del members[gone := list(members)[leaving % len(members)]]
            needed = Counter(before.values())[gone]
        after = rebalance(members, partitions)
        loads = [Counter(after.values())[name] for name in members]
        assert max(loads) - min(loads) <= 1
        assert sum(before[n] != after[n] for n in after) == needed
        before = after


def test_a_standby_stays_one_beside_a_member_of_the_first_release():
    owner, standby = ShardAssignor(by_key=False), ShardAssignor(by_key=False)
    old = owner.metadata(["clicks"])
    old.user_data = old.user_data[:8]
    cluster = SimpleNamespace(partitions_for_topic=lambda topic: {0, 1})
    given_to = standby.assign(cluster, {"a": standby.metadata(["clicks"]), "b": old})
    assert [len(given_to[name].partitions()) for name in "ab"] == [0, 2]
