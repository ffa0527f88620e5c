from tests.support import run_driver


def test_every_reading_that_was_written_is_loaded(tmp_path):
    loads = run_driver("read_speed", tmp_path)["loads"]
    assert [load["readings"] for load in loads] == [2_000, 20_000] * 3
