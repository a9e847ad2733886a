import shutil
import struct
import subprocess

import h5py
import numpy as np
import pytest
from scipy import sparse

from letplan.formats.matrad.mat_file import read_variables
from letplan.formats.matrad.objectives import read_objectives
from letplan.model.errors import InputError
from tests.engine_files import cell, save_v7, save_v73, structs


@pytest.mark.parametrize("save", [save_v7, save_v73])
def test_values_keep_matlabs_shape_and_order(tmp_path, save):
    matrix = np.array([[0, 2.0, 0], [4, 0, 0]])
    content = {"m": matrix, "s": sparse.csc_array(matrix), "name": "Rückenmark", "none": np.zeros((0, 0))}
    content |= {"c": cell(1.0, "b", 3.0, 4.0, shape=(2, 2)), "list": structs([{"v": 1.0}, {"v": 2.0}])}
    top = read_variables(save(tmp_path / "a.mat", {"top": content, "other": 1.0}), ["top"]).pop("top")
    assert top.field("m").shape == (2, 3)
    assert top.field("m").numbers().tolist() == [0, 4, 2, 0, 0, 0]
    assert np.array_equal(top.field("s").matrix().to_scipy().toarray(), matrix)
    assert top.get_text("name") == "Rückenmark"
    assert top.get("none") is None
    assert top.field("list").field("v", 1).number() == 2
    with pytest.raises(InputError, match=r"a.mat: top.c\{2,1\} should be real numbers, but is text"):
        top.field("c").cell(1).number()


def test_narrow_integers_do_not_overflow(tmp_path):
    dimensions = read_variables(save_v7(tmp_path / "a.mat", {"d": np.uint8([20, 10, 10])}))["d"]
    assert dimensions.numbers().prod() == 2000


def test_files_that_matlab_wrote(shared):
    folder = shared / "data" / "matlab-v73"
    data = read_variables(folder / "testfile1.mat")["data"]
    expected = np.zeros((10, 8))
    expected[1, 4], expected[3, 7] = 6, 7
    assert np.array_equal(data.field("sparse_").matrix().to_scipy().toarray(), expected)
    assert data.field("arr_two_three").numbers().reshape(3, 2, order="F").tolist() == [[1, 2], [3, 4], [5, 6]]
    assert [data.field("struct2_").get_text("type", i) for i in range(2)] == ["big", "little"]
    assert data.field("missing_").kind == "object"
    zeros = read_variables(folder / "testfile13.mat")["A"].matrix().to_scipy()
    assert (zeros.shape, zeros.nnz) == ((2, 3), 0)


def test_every_sparse_matrix_nested_in_a_matlab_file_is_found(shared):
    path = shared / "data" / "matlab-v73" / "testfile12.mat"
    with h5py.File(path) as file:
        stored = [node for node in file["#refs#"].values() if "MATLAB_sparse" in node.attrs]
        expected = sorted(float(node["data"][()].sum()) if "data" in node else 0.0 for node in stored)
        names = {"A"}
        file.visit(lambda name: names.add(name.rpartition("/")[2]))

    def sums(value):
        if value.kind == "sparse":
            return [float(value.matrix().to_scipy().data.sum())]
        children = value.cells() if value.kind == "cell" else []
        if value.kind == "struct":
            children = filter(None, (value.get(name, i) for name in names for i in range(value.size)))
        return [total for child in children for total in sums(child)]

    assert expected
    assert sorted(total for value in read_variables(path).values() for total in sums(value)) == expected


def test_an_object_in_a_v7_file_is_known_by_its_class(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(matlab_class, *parts):
        return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))

    one_by_one, no_name = element(5, struct.pack("<ii", 1, 1)), element(1, b"")
    handle = matrix(13, one_by_one, no_name, element(6, bytes(4)))
    opaque = matrix(17, no_name, element(1, b"MCOS"), element(1, b"DoseObjectives.matRad_MaxDVH"), handle)
    path = tmp_path / "a.mat"
    path.write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\x01IM" + matrix(1, one_by_one, element(1, b"c"), opaque))
    (objective,) = read_objectives(read_variables(path)["c"])
    assert (objective.name, objective.opaque) == ("MaxDVH", True)


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_files_that_octave_wrote(tmp_path):
    script = (
        "s.t='abc'; s.m=['ab';'cd']; s.e={}; s.n=''; s.z=struct('a',{}); s.b=true; s.p=sparse([0 2;3 0]);"
    )
    script += "save -v7 7.mat s; s.m=1; save -v6 6.mat s; save text.mat s"
    subprocess.run(["octave", "--norc", "--eval", script], cwd=tmp_path, check=True, capture_output=True)
    for name in ("6.mat", "7.mat"):
        value = read_variables(tmp_path / name)["s"]
        assert value.get_text("t") == "abc"
        assert value.field("p").matrix().to_scipy().toarray().tolist() == [[0, 2], [3, 0]]
    with pytest.raises(InputError, match="-v7"):
        read_variables(tmp_path / "text.mat")
