from tests.support import data, run_driver


def test_quick_study(tmp_path):
    data("bellos_flume/gauges.csv")
    results = run_driver("venkf_dam_break", tmp_path)
    free = results["measured"].pop("free run")
    assert len(results["measured"]) == 4
    for label, run in results["measured"].items():
        assert run["ratio"] < 0.8 and run["scored"] == free["scored"], label
        assert bool(run["made_up"]) == ("interpolated" in label)
    twins = results["twins"]
    assert twins["monitor"]["kept"] == {"runs": 3, "warned": 0} and twins["monitor"]["lost"] == {"runs": 3, "warned": 3}
    assert all(line["slope"] > 0 for lines in twins["lines"].values() for line in lines.values())
    assert len(list(tmp_path.glob("*.png"))) == 3
