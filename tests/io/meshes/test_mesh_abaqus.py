import numpy as np
import pytest
from mesh_spellings import centres, cleaned, facet_centres

from dbc_reduced.io.meshes.contents import MeshFault

SQUARE = "*Node\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*Element, type=CPS4R\n1,1,2,3,4\n"
PART = f"*Part, name=P\n{SQUARE}*Nset, nset=Wall\n1,4\n*End Part\n"
TWO = "*Instance, name=A, part=P\n*End Instance\n*Instance, name=B, part=p\n{},0,0\n*End Instance\n"


@pytest.fixture
def read(tmp_path):
    def run(text):
        (tmp_path / "a.inp").write_text(text)
        return cleaned(tmp_path / "a.inp")

    return run


def test_instances_share_their_parts_sets(read):
    mesh = read(f"{PART}*Assembly\n{TWO.format(5)}*Nset, nset=Mixed\nA.Wall, B.2, B.3\n*End Assembly\n")
    assert centres(mesh.points[mesh.corners]) == [(0.5, 0.5), (5.5, 0.5)] and mesh.notices == []
    assert facet_centres(mesh, "Wall") == [(0, 0.5), (5, 0.5)]
    assert facet_centres(mesh, "B.Wall") == [(5, 0.5)]
    assert facet_centres(mesh, "Mixed") == [(0, 0.5), (6, 0.5)]


def test_a_set_of_the_assembly_hides_that_of_a_part(read):
    mesh = read(f"{PART}{TWO.format(5)}*Nset, nset=WALL, instance=B\n1,2\n")
    assert facet_centres(mesh, "WALL") == [(5.5, 0)] and facet_centres(mesh, "A.Wall") == [(0, 0.5)]


def test_instances_that_touch_get_a_notice(read):
    assert "Merge/Cut Instances" in read(PART + TWO.format(1)).notices[0]


def test_a_part_without_an_instance_is_left_out(read):
    assert (
        len(read(f"{PART}*Part, name=Q\n{SQUARE}*End Part\n*Instance, name=A, part=Q\n*End Instance\n").cells)
        == 1
    )


@pytest.mark.parametrize(
    ("nodes", "corners"),
    [
        ("*Node\n1,,\n2,1.d0\n3,,1.,,\n", [[0, 0], [1, 0], [0, 1]]),
        ("*Node, system=C\n1,0,0\n2,2,0\n3,2,90\n", [[0, 0], [2, 0], [0, 2]]),
        ("*System\n5,0,0\n*Node\n1,0,0\n2,1,0\n*System\n*Node\n3,0,1\n", [[5, 0], [6, 0], [0, 1]]),
        ("*System\n5,0,0,5,3,0\n*Node\n1,0,0\n2,1,0\n3,0,1\n", [[5, 0], [5, 1], [4, 0]]),
    ],
)
def test_spellings_of_coordinates(read, nodes, corners):
    mesh = read(nodes + "*Element, type=DC2D3\n1,1,\n2,3\n")
    assert mesh.points[mesh.corners[0]] == pytest.approx(np.array(corners))


def test_sets_keep_their_numbers_beside_surfaces(read):
    mesh = read(
        f"{SQUARE}*Surface, name=S\n1, S2\n*Surface, name=N, type=NODE\n3\n4\n*Elset, elset=E\n1\n"
        '*Surface, name="Both sides", combine=UNION\nS, N\n*Nset, nset=A\n1,2\n*Nset, nset=B, elset=E\n'
    )
    assert mesh.names["facet"] == {"A": [1], "B": [2], "S": [3], "N": [4], "Both sides": [5]}
    assert facet_centres(mesh, "Both sides") == [(0.5, 1), (1, 0.5)] and len(facet_centres(mesh, "B")) == 4


REFUSED = {
    r"\*Equation": SQUARE + "*Equation\n2\n1,11,1.,2,11,-1.\n",
    r"\*Tie": SQUARE + "*Tie, name=T\nA, B\n",
    r"\*MPC": SQUARE + "*MPC\nTIE,1,2\n",
    r"\*NGEN": SQUARE + "*NGEN\n1,4\n",
    r"\*Include that loops": SQUARE + "*Include, input=a.inp\n",
    "needs .*gone.inp": SQUARE + "*Include, input=gone.inp\n",
    "axisymmetric": SQUARE.replace("CPS4R", "DCAX4"),
    "COH2D4": SQUARE.replace("CPS4R", "COH2D4"),
    "decimal commas": SQUARE.replace("3,1,1", "3,1,5,1,5"),
    "<width>": SQUARE.replace("3,1,1", "3,<width>,1"),
    "node set gone": SQUARE + "*Nset, nset=A\ngone\n",
    "node 9 in A": SQUARE + "*Nset, nset=A\n1, 9\n",
    "face S5": SQUARE + "*Surface, name=S\n1, S5\n",
    "cut short": PART[:-30],
    "overlapping": PART + TWO.format(0.5),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_not_honoured_is_refused_by_name(read, cause):
    with pytest.raises(MeshFault, match=cause):
        read(REFUSED[cause])
