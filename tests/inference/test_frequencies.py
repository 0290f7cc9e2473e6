"""The scan over frequencies, on Fisher matrices whose answers are known."""

import numpy as np
import pytest
import xarray as xr

import dshape

K = np.linspace(0, 2 * np.pi, 64, endpoint=False)  # whole frequencies are orthogonal on these


def result(data, frequencies, phases=(0.3, 2.0), skies=(), kind="measurement", k=K):
    """Treat `data` at `k` as a bispectrum with white noise of unit variance."""
    pairs = [(omega, phase) for omega in frequencies for phase in phases]
    templates = np.array([np.sin(omega * k + phase) for omega, phase in pairs])
    fisher = templates @ templates.T
    estimates = np.array([data, *skies]) @ templates.T / np.diag(fisher)
    labels = [f"feature:omega={omega},phase={phase}" for omega, phase in pairs]
    variables = {
        **{name: ("bin", [1.0]) for name in ("x", "y", "estimate")},
        "covariance": (("bin", "bin2"), [[1.0]]),
        "direct_numerator": ("template", templates @ data),
        "direct_estimate": ("template", estimates[0]),
        "direct_fisher": (("template", "template2"), fisher),
        "direct_simulations": (("sim", "template"), estimates[1:]),
    }
    return xr.Dataset(variables, {"template": labels}, {"kind": kind, "format_version": 2})


def test_amplitude_and_phase_come_back_where_sine_and_cosine_are_correlated():
    k = K / 7
    scan = dshape.scan_frequencies(result(2 * np.sin(3 * k - 1.1), [1, 3, 9], k=k))
    best, norm = scan.sel(omega=3), np.linalg.norm(np.sin(3 * k - 1.1))
    assert scan["snr"].idxmax() == 3
    found = [best[name] for name in ("fnl", "phase", "sigma", "snr")]
    np.testing.assert_allclose(found, [2, -1.1, 1 / norm, 2 * norm])


def test_the_global_p_value_is_that_of_independent_trials():
    skies = np.random.default_rng(1).standard_normal((4000, len(K)))
    data = 3 / np.sqrt(32) * np.sin(4 * K + 1)
    scan = dshape.scan_frequencies(result(data, range(1, 21), skies=skies), draws=40_000)
    expected = 1 - (1 - np.exp(-(3**2) / 2)) ** 20
    assert scan["p_value"] == pytest.approx(expected, abs=0.007)
    assert scan["p_value_simulations"] == pytest.approx(expected, abs=0.02)


def test_a_forecast_gives_errors_alone():
    scan = dshape.scan_frequencies(result(0 * K, [1, 2], kind="forecast"))
    assert list(scan.data_vars) == ["sigma"]
    np.testing.assert_allclose(scan["sigma"], 32**-0.5)


def test_a_missing_phase_or_family_is_named():
    with pytest.raises(dshape.InputError, match=r'add "feature:omega=1,phase=0.3-pi/2"'):
        dshape.scan_frequencies(result(0 * K, [1], phases=[0.3]))
    with pytest.raises(dshape.InputError, match="family = 'feature'"):
        dshape.scan_frequencies(result(0 * K, [1]), "resonance")
