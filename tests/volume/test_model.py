import numpy as np
import pytest

from napari_coherence.io import Volume

BLOCK = np.zeros((2, 3, 4))


def test_defaults_admit_that_the_spacing_is_unknown():
    volume = Volume(BLOCK)
    assert (volume.axes, volume.spacing, volume.calibrated) == ("zyx", (1, 1, 1), False)
    assert Volume(BLOCK, spacing=(1, 1, 1)).calibrated


@pytest.mark.parametrize("spelling", ["µm", "μm", "um", "micron", "Microns", "micrometres"])
def test_units_are_understood_however_spelt(spelling):
    assert Volume(BLOCK, unit=spelling).unit == "micrometer"


def test_affine_leads_from_an_index_to_the_world():
    volume = Volume(BLOCK[0], spacing=(2, 3), origin=(10, 20), orientation=[[0, -1], [1, 0]])
    assert (volume.affine @ [1, 1, 1]).tolist() == [7, 22, 1]


def test_a_new_unit_keeps_the_origin_in_place():
    volume = Volume(BLOCK, spacing=1, unit="mm", origin=(1, 2, 3)).with_spacing(5, "um")
    assert volume.origin == pytest.approx((1000, 2000, 3000))
    assert Volume(BLOCK, origin=(1, 2, 3)).with_spacing(5, "um").origin == (5, 10, 15)


@pytest.mark.parametrize(
    ("fields", "error", "words"),
    [
        ({"data": [[1]]}, TypeError, "must be an array"),
        ({"data": BLOCK.astype(complex)}, TypeError, "complex"),
        ({"data": BLOCK[:0]}, ValueError, "empty"),
        ({"data": BLOCK[None]}, ValueError, "needs axes"),
        ({"axes": "xyz"}, ValueError, "in that order"),
        ({"axes": "yx"}, ValueError, "do not fit"),
        ({"spacing": (1, 2)}, ValueError, "spacing .z, y, x. must be 3"),
        ({"spacing": (1, 0, 1)}, ValueError, "positive"),
        ({"spacing": (1, np.nan, 1)}, ValueError, "finite"),
        ({"spacing": "wide"}, TypeError, "numbers"),
        ({"unit": "cubit"}, ValueError, "cubit"),
        ({"origin": (1, 2)}, ValueError, "origin"),
        ({"orientation": 2 * np.eye(3)}, ValueError, "length 1"),
        ({"channels": ("a",)}, ValueError, "1 names for 0 channels"),
        ({"rgb": True}, ValueError, "rgb"),
        ({"time_step": -1}, ValueError, "time_step"),
    ],
)
def test_refusals(fields, error, words):
    with pytest.raises(error, match=words):
        Volume(**{"data": BLOCK} | fields)
