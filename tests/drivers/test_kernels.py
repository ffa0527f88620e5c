from tests.support import run_driver


def test_each_kernel_gives_what_numpy_or_scipy_gives(tmp_path):
    rows = run_driver("kernels", tmp_path)["rows"]
    assert len(rows) == 15 and not [row for row in rows if not row["difference"] < 1e-8]
