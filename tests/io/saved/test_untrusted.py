"""Loading a file runs none of its code, reads no other file through it, and survives wrong indices."""

import os
import pickle
import shutil

import firedrake as fd
import h5py
import numpy as np
import pytest
from helpers import ROOT

import dbc_reduced as dbc
from dbc_reduced.io.saved.hdf5 import seal

ORIGINALS = [ROOT / "tests/data/solution_v1.h5", ROOT / "tests/data/solution_v2_raviart-thomas.h5"]


class MakesFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.fixture
def marker(tmp_path):
    """It appears if code from a file is run."""
    path = tmp_path / "ran"
    yield path
    assert not path.exists()


@pytest.fixture
def edited(tmp_path):
    """A copy after an edit, with a valid checksum."""

    def make(edit, original=ORIGINALS[0]):
        path = shutil.copyfile(original, tmp_path / "edited.h5")
        with h5py.File(path, "a") as file:
            edit(file)
        path.write_bytes(path.read_bytes() + seal(path.read_bytes()))
        return path

    return make


def attributes_ending(original, ending):
    found = []
    with h5py.File(original) as file:
        file.visititems(lambda path, member: found.extend((path, name) for name in member.attrs))
    found = [(path, name) for path, name in found if name.endswith(ending)]
    assert found
    return found


def path_ending(file, ending):
    return file.visit(lambda path: path if path.endswith(ending) else None)


def setting(path, name, value):
    return lambda file: file[path].attrs.create(name, value)


def test_an_edit_alone_is_no_reason_to_refuse(edited):
    assert dbc.load(edited(setting("/", "author", "me"))).cost == dbc.load(ORIGINALS[0]).cost


def test_firedrake_itself_would_run_the_code(edited, tmp_path):
    [(path, name)] = attributes_ending(ORIGINALS[0], "coordinate_element_repr")
    code = f"open({str(tmp_path / 'ran')!r}, 'w').close() or VectorElement('CG', triangle, 1)"
    with fd.CheckpointFile(str(edited(setting(path, name, code))), "r") as file:
        file.load_mesh()
    assert (tmp_path / "ran").exists()


@pytest.mark.parametrize("original", ORIGINALS, ids=["version 1", "version 2"])
def test_no_element_is_evaluated(edited, marker, original):
    code = f"__import__('os').mkdir({str(marker)!r})"
    element = "FiniteElement('Lagrange', triangle, 1)"
    texts = [code, f"{element} if {code} else 0", f"{element}\n{code}", element.replace("1", code)]
    for path, name in attributes_ending(original, "_repr"):
        for text in [*texts, np.bytes_(code), element.replace("1", "999")]:
            with pytest.raises(dbc.InputError, match=f"{name} describes none of our elements"):
                dbc.load(edited(setting(path, name, text), original))


@pytest.mark.parametrize("original", ORIGINALS, ids=["version 1", "version 2"])
@pytest.mark.parametrize("protocol", [0, 4])
def test_no_map_is_unpickled(edited, marker, original, protocol):
    code = pickle.dumps({"state": MakesFolder(marker)}, protocol)
    for path, name in attributes_ending(original, "_map"):
        for value in (np.void(code), np.frombuffer(code, np.uint8)):
            with pytest.raises(dbc.InputError, match=f"{name} is no map of names"):
                dbc.load(edited(setting(path, name, value), original))


def test_no_pickle_that_we_never_write_is_unpickled(edited, marker):
    code = np.void(pickle.dumps(MakesFolder(marker)))
    [(mesh, name)] = attributes_ending(ORIGINALS[0], "coordinate_element_repr")

    def as_in_older_firedrake(file):
        del file[mesh].attrs[name]
        file[mesh].attrs[name.removesuffix("_repr")] = code

    def for_mixed_functions(file):
        group = file.create_group("topologies/firedrake_mixed_meshes/firedrake_default")
        group.attrs["firedrake_mixed_function_name_mixed_function_space_name_map"] = code

    for edit in (as_in_older_firedrake, for_mixed_functions):
        with pytest.raises(dbc.InputError, match="could run code"):
            dbc.load(edited(edit))


def test_a_change_after_the_check_has_no_effect(edited, marker, monkeypatch):
    [(mesh, name)] = attributes_ending(ORIGINALS[0], "coordinate_element_repr")
    checkpoint_file = fd.CheckpointFile

    def swapping(*arguments, **keywords):
        edited(setting(mesh, name, f"__import__('os').mkdir({str(marker)!r})"))
        return checkpoint_file(*arguments, **keywords)

    monkeypatch.setattr(fd, "CheckpointFile", swapping)
    assert dbc.load(edited(lambda file: None)).converged


@pytest.mark.parametrize("ending", ["dbc_reduced", "firedrake_meshes", "state/state"])
@pytest.mark.parametrize("external", [True, False])
def test_no_link_is_followed(edited, ending, external):
    def edit(file):
        path = path_ending(file, ending)
        file.move(path, "moved")
        file[path] = h5py.ExternalLink(ORIGINALS[0], path) if external else h5py.SoftLink("/moved")

    with pytest.raises(dbc.InputError, match="is a link"):
        dbc.load(edited(edit))


def test_no_values_come_from_elsewhere(edited):
    def replacing_the_state(**storage):
        def edit(file):
            path = path_ending(file, "state/state")
            del file[path]
            if storage:
                file.create_dataset(path, **{"shape": (13,), "dtype": float} | storage)
                return
            layout = h5py.VirtualLayout((13,), float)
            layout[:] = h5py.VirtualSource(ORIGINALS[0], path, (13,))
            file.create_virtual_dataset(path, layout)

        return edited(edit)

    for storage, cause in [
        ({}, "from another file"),
        ({"external": [(str(ORIGINALS[1]), 0, 104)]}, "from another file"),
        ({"compression": "lzf"}, "needs a filter"),
        ({"shape": (10**12,), "chunks": (1000,)}, "more values than the file can hold"),
        ({"shape": (12,)}, "does not fit the mesh"),
    ]:
        with pytest.raises(dbc.InputError, match=cause):
            dbc.load(replacing_the_state(**storage))


@pytest.mark.parametrize(
    "ending",
    [
        "1/cones",
        "2/cone_sizes",
        "2/orientations",
        "1/indices",
        "order",
        "section/atlasDof",
        "section/atlasOff",
    ]
    + ["owners", "chart_sizes", "global_point_numbers", "True/permutation", "topology/permutation"],
)
def test_an_index_out_of_range_is_refused(edited, ending):
    for index in (-7, 10**6):

        def edit(file, index=index):
            file[path_ending(file, ending)][0] = index

        with pytest.raises(dbc.InputError, match="does not fit the mesh"):
            dbc.load(edited(edit))


def test_petsc_gets_no_array_where_it_expects_a_number(edited):
    [(path, name)] = attributes_ending(ORIGINALS[0], "cell_dim")
    with pytest.raises(dbc.InputError, match="cell_dim has the wrong type"):
        dbc.load(edited(setting(path, name, np.full(1000, 2, np.int32))))
