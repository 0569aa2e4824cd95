import meshio
import pytest

from napari_coherence.io.vtk import write_cells


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["θ", "φ", "length (µm)"], ["θ", "φ", "length__µm_"]),
        (["a b", "a-b", "a_b", "a_b_2"], ["a_b_3", "a_b_4", "a_b", "a_b_2"]),
        (["", "%", "\n"], ["_", "__2", "__3"]),
        (["θ" * 200 + "1", "θ" * 200 + "2"], ["θ" * 120, "θ" * 120 + "_2"]),
    ],
)
def test_every_field_keeps_a_name_of_its_own(tmp_path, names, words):
    fields = {name: [number] for number, name in enumerate(names)}
    write_cells(tmp_path / "a.vtk", [[0, 0], [0, 1], [1, 0]], [[0, 1, 2]], "triangle", fields)
    found = meshio.read(tmp_path / "a.vtk").cell_data
    assert {word: values[0].item() for word, values in found.items()} == {
        word: number for number, word in enumerate(words)
    }
