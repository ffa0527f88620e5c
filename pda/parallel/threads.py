"""One BLAS thread a rank, also where NumPy was loaded before pda."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from pda.parallel.startup import threads_were_chosen


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  SciPy brings a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Unless the user chose a number in the environment. Threads change BLAS's last bits, and crowd the ranks."""
    return nullcontext() if threads_were_chosen() else _controller().limit(limits=1, user_api="blas")
