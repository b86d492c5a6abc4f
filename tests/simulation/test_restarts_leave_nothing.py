import gc
from collections import Counter

from overlane_protocol.envelope import RETIRE_AFTER_S
from tests.simulation.world import World


def protocol_objects():
    gc.collect()
    kinds = map(type, gc.get_objects())
    return Counter(k.__name__ for k in kinds if str(k.__module__).startswith("overlane_protocol"))


def test_restarts_leave_no_replaced_links_and_no_dead_sessions():
    world, restarts = World(0), 12
    world.form(4)
    name, address = "n3", world["n3"].address

    def count_after(restarts):
        for _ in range(restarts):
            world[name].running = False
            world.run(5)
            world.start(name, address=address)  # in the old machine's place
            world.run(5)
        world.run(3 * RETIRE_AFTER_S)
        return protocol_objects()

    before = count_after(2)
    grown = count_after(restarts) - before
    assert max(grown.values(), default=0) < restarts, grown
