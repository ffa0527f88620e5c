from tests.support import run_driver


def test_the_predictor_corrector_keeps_modes_and_makes_large_updates(tmp_path):
    results = run_driver("non_gaussian", tmp_path)
    for case in (results["bimodal_scalar"], results["bimodal_series"]):
        assert case["enkf"]["between_modes"] > 0.4 and case["enkf_sis"]["between_modes"] < 0.1
        assert case["enkf_sis"]["lesser_mode"] > case["exact"]["lesser_mode"] / 2
    misses = {name: abs(row["mean"] - 3.5) for name, row in results["large_update"].items()}
    assert misses["exact"] < 0.01 and misses["enkf_sis"] < misses["sis"] and misses["enkf_sis_gaussian_tails"] < 0.3
    assert len(list(tmp_path.glob("*.png"))) == 3


def test_the_filters_approach_the_optimal_one(tmp_path):
    results = run_driver("double_well", tmp_path, ranks=2)
    error, by_size = results["error"], list(results["sir_error_by_members"].values())
    assert error["enkf_sis"] < 0.7 * min(error["enkf"], error["sis"])
    assert by_size == sorted(by_size, reverse=True) and by_size[-1] < 0.03


def test_the_lorenz_twins_are_followed(tmp_path):
    results = run_driver("particle_twins", tmp_path)
    assert results["lorenz63"]["sir"]["rmse"] < 0.4
    assert results["lorenz96"]["local_pf"]["rmse"] < 0.5 and results["lorenz96"]["sir"]["rmse"] > 2


def test_the_benchmark_runs_the_same_filter_at_each_size(tmp_path):
    small, large = run_driver("million_particles", tmp_path)["runs"]
    assert large["members"] == 2 * small["members"]
    assert abs(large["analysis_rmse"] - small["analysis_rmse"]) < 0.01
