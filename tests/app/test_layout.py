"""Changes on the plate map, as the reader takes them from the layout that they make."""

import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.app.layout import Layout, series
from pcrbayes.io.files import upload

DUPLEX = b"well,dye,ct\nA1,FAM,20.1\nA1,HEX,30.2\nA2,FAM,25.3\nA2,HEX,30.4\nA3,FAM,\nA3,HEX,30.1\n"


def laid_out(content):
    file, layout = upload("run.csv", content), Layout()
    layout.rebase(pb.read(file))
    return layout, lambda own=layout: pb.read(file, layout=upload("layout.csv", own.csv()))


def test_a_duplex_shares_samples_and_keeps_its_targets_apart():
    layout, wells = laid_out(DUPLEX)
    both = layout.rows("run", ["A1", "A2"])
    layout.change(zip(both, series("dilutions", 2, "pond", 1, 10, 1), strict=True))
    layout.change((rows, {"target": "IPC"}) for rows in layout.rows("run", ["A1", "A2"], "HEX"))
    assert wells()[["sample", "target", "dilution"]].values.tolist() == [
        *(["pond", "FAM", 1], ["pond", "IPC", 1], ["pond", "FAM", 10], ["pond", "IPC", 10]),
    ]
    with pytest.raises(pb.InputError, match="several targets"):
        layout.change([(both[0], {"target": "eel"})])
    again = laid_out(DUPLEX)[0]
    again.adopt(wells())
    pd.testing.assert_frame_equal(wells(again), wells())


def test_rows_without_wells_go_by_their_numbers_and_each_step_can_be_undone():
    layout, wells = laid_out(b"sample,ct\na,30.1\na,34.2\nb,28.0\n")
    layout.change([(*layout.rows("run", ["2"]), {"status": "excluded", "reason": "bubble"})])
    layout.change([(*layout.rows("run", ["3"]), {"quantity": "500"})])
    assert wells().role.tolist() == ["unknown", "unknown", "standard"]
    layout.undo()
    assert wells()[["role", "status"]].values.tolist()[1:] == [
        ["unknown", "excluded"],
        ["unknown", "detected"],
    ]
    layout.undo()
    assert not layout


@pytest.mark.parametrize("numbers", [(0, 10, 3), (100, 1, 3), (100, 10, 0), (100, 10, 1.5)])
def test_a_series_that_cannot_be_is_refused(numbers):
    with pytest.raises(pb.InputError, match="A series needs"):
        series("standards", 6, "", *numbers)
