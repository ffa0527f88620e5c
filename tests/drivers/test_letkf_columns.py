from tests.support import run_driver


def test_the_timed_analyses_are_the_textbook_ones(tmp_path):
    results = run_driver("letkf_columns", tmp_path)
    assert max(row["difference"] for row in results["rows"] + results["sweep"]) < 1e-6
