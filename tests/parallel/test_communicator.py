from tests.support import launch

# An MPI whose counts end at 5 stands in for one whose counts end at 2³¹, which only 16 GiB would reach.
SHORT_COUNTS = """
import numpy as np
from mpi4py import MPI
from pda.parallel import communicator

class Short(MPI.Intracomm):
    pass

def limited(name):
    def call(self, *arguments):
        assert all(each.size <= 5 for each in arguments if isinstance(each, np.ndarray)), name
        return getattr(MPI.Intracomm, name)(self, *arguments)
    return call

for name in ("Isend", "Irecv", "Ssend", "Recv", "Reduce", "Bcast"):
    setattr(Short, name, limited(name))
Short.Allgatherv = None
communicator._MOST_VALUES = 5
world = communicator.Communicator(Short(MPI.COMM_WORLD))
with world.all_or_abort():
    whole = np.arange(108.0).reshape(3, 3, 4, 3)
    assert np.array_equal(world.add(whole[world.rank]), whole.sum(axis=0))
    assert np.array_equal(world.join(np.split(whole[0], [2, 2])[world.rank], np.array([2, 0, 1])), whole[0])
    incoming = np.zeros((3, 4, 3))
    world.exchange(list(whole[world.rank]), list(incoming))
    world.exchange(list(np.asfortranarray(whole[world.rank])), list(incoming), add=True)
    assert np.array_equal(incoming, 2 * whole[:, world.rank])
    passed = world.pass_to_root(whole[world.rank], 2, whole[2].shape)
    assert np.array_equal(passed, whole[2]) if world.is_root else passed is None
"""


def test_arrays_longer_than_a_count_can_say_go_in_several_messages():
    launch("-c", SHORT_COUNTS, ranks=3, status=0)
