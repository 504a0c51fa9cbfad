"""What an internal control makes of tubes and wells, before any fit."""

import numpy as np
import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.design.control import judge

NO = np.nan
PLATE = [("", 1e4, [26.0] * 3, [30.0, 30.1, 29.9]), ("", 10, [36.0] * 3, [30.1, 30.0, 29.8])]
PLATE += [("NTC", NO, [NO] * 3, [30.0, 30.2, 29.9]), ("sound", NO, [33.0] * 3, [30.2, 30.0, 30.3])]


def wells_of(tubes, multiplex=True):
    rows = []
    for i, (sample, quantity, cts, spikes, *dilution) in enumerate(tubes):
        for j, pair in enumerate(zip(cts, spikes, strict=True)):
            for k, (target, ct) in enumerate(zip(["eel", "IPC"], pair, strict=True)):
                well = f"{chr(65 + i)}{1 + j + 6 * k * (not multiplex)}"
                rows.append((well, sample, target, quantity, ct, *(dilution or [1])))
    columns = ["well", "sample", "target", "quantity", "ct", "dilution"]
    return pb.read(pd.DataFrame(rows, columns=columns).assign(cycles=45))


def reasons(*tubes, plate=PLATE, multiplex=True, strict=False):
    wells = judge(wells_of([*plate, *tubes], multiplex), "IPC", strict)[0]
    assert set(wells.excluded_as[wells.target == "IPC"]) == {"control"}
    wells = wells[wells.target == "eel"]
    assert not wells.excluded_as[wells["sample"] != "x"].any()
    assert not (wells.inhibition_probability[wells["sample"] != "x"] > 0.05).any()
    own = wells[wells["sample"] == "x"]
    return own.excluded_as.tolist(), (own.inhibition_probability > 0.5).tolist()


@pytest.mark.parametrize("multiplex", [True, False])
def test_a_late_tube_keeps_a_detection_unless_samples_are_compared(multiplex):
    late = "x", NO, [35.0, 35.2, NO], [32.1, 32.0, 32.2]
    assert reasons(late, multiplex=multiplex) == ([""] * 3, [True] * 3)
    assert reasons(late, multiplex=multiplex, strict=True)[0] == ["control late"] * 3


def test_a_late_tube_is_no_negative():
    assert reasons(("x", NO, [NO] * 3, [34.0] * 3))[0] == ["control late"] * 3


def test_a_sound_dilution_replaces_a_late_tube_only_if_it_is_positive():
    late = "x", NO, [35.0] * 2, [33.0] * 2
    assert (
        reasons(late, ("x", NO, [35.0] * 2, [30.0] * 2, 10))[0] == ["control late"] * 2 + [""] * 2
    )
    assert reasons(late, ("x", NO, [NO] * 2, [30.0] * 2, 10))[0] == [""] * 4


def test_a_well_whose_control_failed_is_invalid():
    found = reasons(("x", NO, [37.0, NO, NO], [30.0, 30.1, NO]))
    assert found == (["", "", "control failed"], [False] * 3)
    assert reasons(("x", NO, [NO] * 3, [NO] * 3))[0] == ["control failed"] * 3


def test_a_strong_sample_may_starve_the_control_as_a_standard_does():
    plate = [("", 1e7, [16.0] * 3, [NO] * 3), *PLATE]
    assert reasons(("x", NO, [15.0] * 3, [NO] * 3), plate=plate) == ([""] * 3, [False] * 3)
    assert reasons(("x", NO, [31.0] * 3, [NO] * 3), plate=plate)[1] == [True] * 3


def test_standards_need_not_hold_the_spike():
    late = "x", NO, [20.0] * 3, [33.0] * 3
    for first, second in ((NO, NO), (20.0, 29.0)):
        plate = [(*PLATE[0][:3], [first] * 3), (*PLATE[1][:3], [second] * 3), *PLATE[2:]]
        assert reasons(late, plate=plate)[1] == [True] * 3


def test_without_standards_or_blanks_samples_are_compared_aloud():
    wells = wells_of([PLATE[3], ("x", NO, [35.0] * 3, [33.0] * 3)])
    judged, notes = judge(wells, "IPC", False)
    assert "compared with one another" in notes[0]
    assert set(judged["sample"][judged.inhibition_probability > 0.5]) == {"x"}


def test_a_control_must_be_a_target():
    with pytest.raises(pb.InputError, match=r"'spike' is neither a target nor a column.*eel, IPC"):
        pb.models.qpcr(wells_of(PLATE), control="spike")


def test_a_controls_rows_among_the_standards_need_no_quantity():
    wells = wells_of(PLATE)
    wells["quantity"] = wells.quantity.where(wells.target == "eel")
    with pytest.raises(pb.InputError, match="If IPC is an internal control"):
        pb.models.qpcr(wells)
    assert pb.models.qpcr(wells, control="IPC").coords["target"] == ("eel",)
