"""RDML and LightCycler 96 files, on small invented documents."""

import pytest

from pcrbayes.errors import InputError, InputWarning
from pcrbayes.io import read

GUID = "00000000-1111-2222-3333-444444444444"
PLATE = "<pcrFormat><rows>8</rows><columns>12</columns><rowLabel>ABC</rowLabel></pcrFormat>"


def react(number, sample, cq, target="gene", more="", volume=""):
    curve = "<adp><cyc>1</cyc></adp><adp><cyc>42.0</cyc></adp>"
    cq = "" if cq is None else f"<cq>{cq}</cq>"
    data = f'<data><tar id="{target}"/>{cq}{more}{curve}</data>'
    return f'<react id="{number}"><sample id="{sample}"/>{volume}{data}</react>'


def rdml(samples, *runs):
    runs = "".join(f'<run id="r{i}">{run}</run>' for i, run in enumerate(runs, 1))
    body = f'{samples}<experiment id="e">{runs}</experiment>'
    return f'<?xml version="1.0"?><rdml xmlns="http://www.rdml.org" version="1.3">{body}</rdml>'


def standard(unit):
    quantity = f"<quantity><value>50</value><unit>{unit}</unit></quantity>"
    return f'<sample id="s"><type>std</type>{quantity}</sample>'


@pytest.mark.parametrize("member", ["rdml_data.xml", "named by CFX.xml", None])
def test_reactions(write, archive, rows, member):
    estimate = "<quantity><value>3.3</value><unit>cop</unit></quantity>"
    document = rdml(
        standard("cop") + '<sample id="w"><type>ntc</type></sample><sample id="u"/>',
        PLATE
        + react(1, "s", 25.5)
        + react(14, "u", 30.5, more=estimate)
        + react(15, "u", 12.5, more="<excl>bubble</excl>")
        + react(16, "u", -1.0)
        + react(17, "u", 42.0)
        + react(96, "w", None),
    )
    wells = read(write(archive({member: document}) if member else document, "run.rdml"))
    assert rows(wells, "well role quantity status ct") == [
        ("A1", "standard", 50, "detected", 25.5),
        ("B2", "unknown", None, "detected", 30.5),
        ("B3", "unknown", None, "excluded", 12.5),
        ("B4", "unknown", None, "undetected", None),
        ("B5", "unknown", None, "undetected", None),
        ("H12", "blank", None, "undetected", None),
    ]
    assert set(rows(wells, "plate cycles unit")) == {("run", 42, "copies")}


@pytest.mark.parametrize(
    ("unit", "volume", "expected"),
    [
        ("cop", "<vol>4</vol>", (200, "copies")),
        ("dil", "", (0.02, "relative")),
        ("ng", "", (50, "ng")),
    ],
)
def test_units(read_text, rows, unit, volume, expected):
    wells = read_text(rdml(standard(unit), react("A1", "s", 20.5, volume=volume)))
    assert rows(wells, "quantity unit") == [expected]


def test_a_samples_type_can_depend_on_the_target(read_text):
    sample = '<sample id="s"><type>unkn</type><type targetId="b">ntc</type></sample>'
    wells = read_text(rdml(sample, react(1, "s", 20.5, "a") + react(2, "s", None, "b")))
    assert wells.role.tolist() == ["unknown", "blank"]


def test_a_run_without_any_cq_is_not_negative(read_text, rows):
    wells = read_text(rdml("", react(1, "u", 20.5), react(1, "u", None)))
    assert rows(wells, "plate status") == [("plate r1", "detected"), ("plate r2", "excluded")]
    with pytest.raises(InputError, match="no Cq values"):
        read_text(rdml("", react(1, "u", None)))


def test_lightcycler_96_calls_overrule_its_cq(write, archive, rows):
    targets = ["FAM@gene"] * 4 + [f"FAM@{GUID}"]
    calls = ["Positive", "Negative", "Positive", "Positive", "Positive"]
    document = rdml(
        f'<sample id="{GUID}"><description>top</description><type>std</type></sample>',
        "".join(react(i, "u" if i else GUID, 30.5 + i, t) for i, t in enumerate(targets)),
    )
    graphs = "".join(
        f'<react id="{i}"><factGraph id="g{i}" targetId="{target}"><call>{call}</call></factGraph>'
        "</react>"
        for i, (target, call) in enumerate(zip(targets, calls, strict=True))
    )
    row = "<absQuantDataSource><graphId>g{}</graphId>{}</absQuantDataSource>".format
    analysis = row(0, "<standard>2E-03</standard>") + row(2, "<call>Negative</call>")
    members = {
        "rdml_data.xml": document,
        "calculated_data.xml": f'<data><run id="r1">{graphs}</run>{analysis}</data>',
        "module_data.xml": f"<data>{row(3, '<excluded>true</excluded>')}</data>",
    }
    assert rows(read(write(archive(members), "run.lc96p")), "sample quantity status ct") == [
        ("top", 0.002, "detected", 30.5),
        ("u", None, "undetected", None),
        ("u", None, "undetected", None),
        ("u", None, "excluded", 33.5),
    ]


def test_lightcycler_96_without_its_calls_warns(read_text):
    software = "<dataCollectionSoftware><name>LightCycler® 96</name></dataCollectionSoftware>"
    with pytest.warns(InputWarning, match="lacks its calls"):
        read_text(rdml("", software + react(1, "u", 30.5)))


def test_entities_are_not_expanded(read_text):
    document = rdml("", react(1, "u", "&ct;"))
    with pytest.raises(InputError, match="entities"):
        read_text(document.replace("?>", '?><!DOCTYPE rdml [<!ENTITY ct "20.5">]>'))


def test_a_run_of_nan_was_not_analysed_but_nan_beside_a_cq_is_a_non_detect(read_text):
    wells = read_text(rdml("", react(1, "u", 20.5) + react(2, "u", "NaN"), react(1, "u", "NaN")))
    assert wells.status.tolist() == ["detected", "undetected", "excluded"]


def test_a_run_of_placeholders_is_negative_only_by_a_guess(read_guessing):
    wells = read_guessing(rdml("", react(1, "u", -1.0) + react(2, "u", -1.0)), "never analysed")
    assert set(wells.status) == {"undetected"}


def test_corrected_cqs_are_said_not_to_be_used(read_text, notes):
    wells = read_text(rdml("", react(1, "u", 20.5, more="<corrCq>18.25</corrCq>")))
    assert wells.ct.tolist() == [20.5]
    assert "not corrCq" in notes(wells)
    with pytest.raises(InputError, match="no Cq values, only corrCq"):
        read_text(rdml("", react(1, "u", None, more="<corrCq>18.25</corrCq>")))


def test_wells_of_a_chip_with_72_rows(read_text):
    firsts = "".join(react(72 * row + 1, "u", 20.5) for row in (25, 26, 51, 52, 71))
    wells = read_text(rdml("", PLATE.replace("8", "72").replace("12", "72") + firsts))
    assert wells.well.tolist() == ["Z1", "AA1", "AZ1", "BA1", "BT1"]
