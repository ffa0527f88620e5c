from importlib.util import find_spec

from mpi4py import MPI

from pda.cli.doctor import concerns
from tests.support import launch


def lines(output):
    return [(line[:11].strip(), line[11:]) for line in output.splitlines()]


def test_two_ranks_are_reported_once_with_their_mpi_threads_and_petsc():
    said = lines(launch("-m", "pda", "doctor", ranks=2, env={"OPENBLAS_NUM_THREADS": "1"}).stdout)
    assert [text[:16] for label, text in said if label == "Ranks"] == ["2 see each other"]
    assert dict(said)["MPI"].startswith(MPI.get_vendor()[0])
    assert "1 thread(s) a rank" in dict(said)["BLAS"]
    assert dict(said)["PETSc"].startswith("PETSc 3" if find_spec("petsc4py") else "not installed")


def test_another_mpis_launcher_is_named_with_the_right_one():
    done = launch("-m", "pda", "doctor", status=2, env={"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "0"})
    assert "Open MPI's mpiexec started 4 processes" in done.stderr
    assert "mpiexec" in dict(lines(done.stdout))


def rank(node, core, threads=1, blas="Haswell"):
    return {"node": node, "cores": {core}, "threads": threads, "blas": blas, "software": "the same"}


def test_crowded_cores_threads_and_unlike_nodes_are_concerns():
    assert not list(concerns([rank("a", 0), rank("a", 1), rank("b", 0)]))
    assert "2 ranks or BLAS threads share 1 core" in next(concerns([rank("a", 0), rank("a", 0)]))
    assert "last bits" in list(concerns([rank("a", 0, threads=4)]))[-1]
    assert "b has SkylakeX" in next(concerns([rank("a", 0), rank("b", 0, blas="SkylakeX")]))
