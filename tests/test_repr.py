from xml.etree import ElementTree

import numpy as np
import pytest

import dshape

MARKUP = '<img src="x"> & </table>'
BINNING = dshape.Binning(k_min=2e-4, k_max=0.2048, per_octave=8, k3_min=1e-2)
EXPERIMENT = dshape.Experiment.white(
    "TE", 900, beam_fwhm_arcmin=5, noise_uk_arcmin={"T": 40, "E": 70}, f_sky=0.78
)
MEASUREMENT = dshape.Measurement(
    x=[1, 0.5], y=[1, 0.5], estimate=[3, 4], covariance=np.eye(2), name=MARKUP
)
TEMPLATE = dshape.Template(lambda x, y: 1, name=MARKUP)


@pytest.mark.parametrize(
    ("value", "facts"),
    [
        (BINNING, ["81 bins from 0.0002 to 0.2048/Mpc", "5425", "172 (2d)"]),
        (EXPERIMENT, ["2 to 900", "0.78", "noise 40 µK arcmin", "noise 70 µK arcmin"]),
        (MEASUREMENT, [MARKUP, "25.0 in 2 bins", "4.00"]),
        (TEMPLATE, [MARKUP]),
        (MEASUREMENT.fit(TEMPLATE), [MARKUP, "3.500 ± 0.707", "4.95"]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_text_and_html_give_the_facts_and_keep_names_as_text(value, facts):
    table = ElementTree.fromstring(value._repr_html_())
    assert {element.tag for element in table.iter()} == {"table", "caption", "tr", "th", "td"}
    for text in (repr(value), " ".join(table.itertext())):
        assert f"dshape.{type(value).__name__}" in text
        for fact in facts:
            assert fact in text
