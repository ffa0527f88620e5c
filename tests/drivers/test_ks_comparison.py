from tests.support import run_driver


def test_the_tables_stand_beside_the_papers_and_the_iterative_filter_follows_each_h(tmp_path):
    results = run_driver("ks_comparison", tmp_path)
    assert {(row["h"], row["reading"]) for row in results["tables"] if "paper" in row} == {
        (h, reading) for h in ("u", "u^2", "exp u") for reading in "AB"
    }
    assert max(results["best_rmse"].values()) < 2**0.5  # the readings' error, and the prior's
    variances = {way: found["variance"] for way, found in results["resamplers"].items()}
    assert variances["systematic"] < variances["residual"] < variances["multinomial"]
    assert (tmp_path / "covariances.png").exists()
