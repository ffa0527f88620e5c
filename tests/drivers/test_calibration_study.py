from tests.support import run_driver


def test_the_calibration_is_exact_when_linear_and_as_good_as_a_localized_smoother_on_a_field(tmp_path):
    results = run_driver("calibration_study", tmp_path, "--only", "linear", "twins", "fields")
    assert results["linear"]["mean_error"] < 0.1 and results["linear"]["spread_error"] < 0.15
    assert not any(twin["lost"] for twin in results["twins"].values())
    (methods,) = results["fields"].values()
    assert methods["auto"]["error"] < 1.15 * methods["letkf, 500 m, 4 steps"]["error"]
