import struct
import sys

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose

import jaxsum
from jaxsum._reading import limits

LOSSES = np.array([[101.5, 99.25, 120], [88, np.nan, 131.75]])
GAINS = np.nan_to_num(10 ** (-LOSSES / 10))


def read(path, **options):
    return jaxsum.read_gains(path, values="path-loss-db", **options)


def write_mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_workbook(path, **arrays):
    with pd.ExcelWriter(path) as writer:
        for name, array in arrays.items():
            pd.DataFrame(array).to_excel(writer, sheet_name=name, startrow=2, startcol=1)


SEVERAL = {
    "a.npz": np.savez_compressed,
    "v5.mat": lambda path, **arrays: scipy.io.savemat(path, arrays | {"note": "text", "fc": 3.5}),
    "v73.mat": write_mat73,
    "a.xlsx": write_workbook,
}
WRITERS = SEVERAL | {
    "c.npy": lambda path, losses: np.save(path, losses),
    "fortran.npy": lambda path, losses: np.save(path, np.asfortranarray(losses, ">f4")),
    "a.parquet": lambda path, losses: pd.DataFrame(losses, [7, 3], [*"abc"]).to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_whole_and_cut_off(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, losses=LOSSES)
    assert_allclose(read(path), GAINS, 1e-14)
    path.write_bytes(path.read_bytes()[: -20 if name.endswith("npy") else 200])
    with pytest.raises(ValueError, match=f"{name}.*damaged or cut off"):
        read(path)


@pytest.mark.parametrize("name", SEVERAL)
def test_a_flag_picks_one_of_several(tmp_path, name):
    SEVERAL[name](tmp_path / name, other=LOSSES + 1, losses=LOSSES)
    with pytest.raises(ValueError, match=r"(?=.*'other')(?=.*'losses').*--dataset"):
        read(tmp_path / name)
    assert_allclose(read(tmp_path / name, dataset="losses"), GAINS, 1e-14)


def test_a_vector_is_one_scenario_unless_it_is_grouped(tmp_path):
    np.save(tmp_path / "v.npy", LOSSES.ravel())
    assert_allclose(read(tmp_path / "v.npy"), GAINS.reshape(1, -1), 1e-14)
    assert_allclose(read(tmp_path / "v.npy", users=3), GAINS, 1e-14)


def test_a_matlab_string_object_beside_the_matrix(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def variable(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    reference = variable(
        13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4))
    )
    string = variable(17, *(element(1, x) for x in (b"title", b"MCOS", b"string")), reference)
    scipy.io.savemat(path := tmp_path / "a.mat", {"losses": LOSSES})
    path.write_bytes(path.read_bytes()[:128] + string + path.read_bytes()[128:])
    assert_allclose(scipy.io.loadmat(path)["losses"], LOSSES)
    assert_allclose(read(path), GAINS, 1e-14)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


@pytest.mark.parametrize(("save", "name"), [(np.save, "a.npy"), (np.savez, "a.npz")])
@pytest.mark.parametrize(
    ("array", "message"),
    [([Trap()], "pickled"), ([[1j]], "complex"), (np.ones((2, 2, 2)), r"shape \(2, 2, 2\)")],
)
def test_arrays_that_are_no_table(tmp_path, save, name, array, message):
    save(tmp_path / name, np.array(array))
    with pytest.raises(ValueError, match=message):
        read(tmp_path / name)


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        ("B2", "#DIV/0!", "row 2, column 2: '#DIV/0!' is not a number"),
        ("B2", "=A1+1", "'=A1\\+1' is not a number"),
        ("XFD1000000", 1, "past the limit"),
    ],
)
def test_a_workbooks_cells_are_never_silently_absent(tmp_path, cell, value, message):
    book = openpyxl.Workbook()
    for row in ([90, 100], [80, 70]):
        book.active.append(row)
    book.active[cell] = value
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "a.xlsx")


@pytest.mark.parametrize("name", ["a.npz", "v5.mat", "a.xlsx"])
def test_what_unpacks_past_its_limit_is_refused(tmp_path, monkeypatch, name):
    WRITERS[name](tmp_path / name, losses=LOSSES)
    monkeypatch.setattr(limits, "LOADED_VALUES", 5)
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", 1000)
    with pytest.raises(ValueError, match=r"unpacks to .* past the limit"):
        read(tmp_path / name)


@pytest.mark.parametrize(("name", "module"), [("v73.mat", "h5py"), ("a.xlsx", "python_calamine")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module):
    WRITERS[name](tmp_path / name, losses=LOSSES)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ModuleNotFoundError, match=r'pip install ".\[files\]"'):
        read(tmp_path / name)
