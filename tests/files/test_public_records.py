"""Other people's files, against what NumPy and SciPy read from them."""

import numpy as np
import pytest
import scipy.io
from support import public_record

import cyclid as cy


@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "dt"),
    [
        ("daisy_dryer.dat", [0], [1], 1),
        ("daisy_robot_arm.dat", [0], [1], 1),
        ("daisy_exchanger.dat", [1], [2], 1),
        ("daisy_winding.dat", [0, 1, 2, 3, 4], [5, 6], 1),
        ("daisy_heating_system.dat", [1], [2], 2),
    ],
)
def test_daisy(name, inputs, outputs, dt):
    path = public_record(name)
    raw = np.loadtxt(path)
    expected = cy.iddata(raw[:, outputs], raw[:, inputs], dt)
    assert cy.readdata(path, inputs=inputs, outputs=outputs) == expected


def test_heater_kit_with_jitter():
    path = public_record("tclab_mimo.txt")
    raw = np.loadtxt(path, delimiter=",", skiprows=1)
    data = cy.readdata(path, inputs=["heater 1", "Heater 2 (%)"], outputs=["temperature 1", 4])
    np.testing.assert_array_equal(np.c_[data.u, data.y], raw[:, 1:5])
    assert data.dt == pytest.approx(np.diff(raw[:, 0]).mean(), rel=1e-3)
    assert data.output_labels == ["Temperature 1 (degC)", "Temperature 2 (degC)"]


def test_heater_kit_workbook():
    pytest.importorskip("python_calamine", reason="reading workbooks needs the io extra")
    data = cy.readdata(public_record("tclab_step.xlsx"), inputs=1, outputs=2)
    assert (len(data), data.y[0, 0], data.y[-1, 0], data.u[-1, 0]) == (571, 299.53, 339.81, 150)
    assert data.dt == pytest.approx(572.14 / 570, rel=1e-3)


def test_labview():
    path = public_record("labview_decimal_comma.lvm")
    data = cy.readdata(path, inputs="Excitation (Trigger)", outputs="response")
    assert (len(data), data.dt, data.u[0, 0], data.y[-1, 0]) == (10, 3.90625e-5, 0.914018, 1.212775)


def test_motor_variables():
    path = public_record("motor_tuy_rowtime.mat")
    raw = scipy.io.loadmat(path)
    assert cy.readdata(path) == cy.iddata(raw["y"], raw["u"], 0.02, inputs="u", outputs="y")


def test_oscilloscope_pair():
    pair = [public_record(f"scope_motor_{side}.CSV") for side in ("input", "output")]
    u, y = (np.loadtxt(path, delimiter=",")[:, 1] for path in pair)
    assert cy.readdata(pair) == cy.iddata(y, u, 0.001)


def test_simulink_scope():
    path = public_record("simulink_struct_with_time.mat")
    raw = scipy.io.loadmat(path, simplify_cells=True)["stage2_X2_meas"]["signals"]["values"]
    data = cy.readdata(path, inputs=0, outputs=[1, 2, 3])
    np.testing.assert_array_equal(np.c_[data.u, data.y], raw)
    assert data.dt == 0.002
    with pytest.raises(cy.DataError, match=r"does not say which .* 3: 'stage2_X2_meas\[3\]'"):
        cy.readdata(path)


def test_matrices_with_fortran_exponents_are_no_record():
    path = public_record("slicot_BD02109.dat")
    with pytest.raises(cy.DataError, match="row of 2 cells, not 5 at row 6"):
        cy.readdata(path, inputs=0, outputs=1)
    assert cy.readdata(path, inputs=0, outputs=1, rows=(1, 5)).u[0, 0] == 0.95407
