from tests.support import run_driver


def test_every_filter_is_near_its_published_score_in_a_short_run(tmp_path):
    rows = run_driver("benchmarks_accuracy", tmp_path)["rows"]
    assert len(rows) == 13
    for row in rows:
        assert 0.5 < row["ratio"] < 1.5, row
    assert (tmp_path / "accuracy.png").exists()
