"""One simulated plate of amplitudes in each form, and the counts of clusters."""

import numpy as np
import pandas as pd
import pytest

from pcrbayes.errors import InputError, InputWarning
from pcrbayes.io import read
from tests.signals.amplitude_plates import simulate_plate

WELLS = ["A01", "B01", "C01"]
PLATE = simulate_plate(1, [[0.3, 0.1], [0.02, 0.5], 0], partitions=1500)
POSITIVES = [count for well in PLATE for count in well.positives]
DOUBLES = [well.occupied.all(axis=1).sum() for well in PLATE for _ in range(2)]
# Files of QX Manager leave the volume open, which a test of its own covers.
pytestmark = pytest.mark.filterwarnings("ignore:Guess. Partition volume")
LEGEND = "Target Value of 0 = negative\nTarget Value of 1 = positive\n\n"


def quantasoft(well, header="Ch1 Amplitude,Ch2 Amplitude,Cluster"):
    clusters = np.array([[1, 4], [2, 3]])[*well.occupied.T.astype(int)]
    rows = sorted(zip(*well.amplitudes.T, clusters, strict=True))
    return f"{header}\n" + "".join(f"{a},{b},{cluster}\n" for a, b, cluster in rows)


def qx_manager(well, targets=(("MUT", 0), ("WT", 1))):
    calls = well.occupied[:, [channel for _, channel in targets]].astype(int)
    rows = [["Ch1Amplitude", "Ch2Amplitude", *dict(targets)]]
    rows += [[*a, *b] for a, b in zip(well.amplitudes, calls, strict=True)]
    return LEGEND + "".join(",".join(map(str, row)) + ",\n" for row in rows)


def results(concentration="1"):
    lines = ["Well,Sample,Target,Conc(copies/µL),DyeName(s),Accepted Droplets,Positives"]
    for name, sample, well in zip(WELLS, ["liver", "lung", "NTC"], PLATE, strict=True):
        for target, dye, count in [("ref", "HEX", 1), ("gene", "FAM", 0)]:
            lines += [
                f"{name},{sample},{target},{concentration},{dye},1500,{well.positives[count]}"
            ]
    return "\n".join(lines) + "\n"


def frame(columns):
    parts = [pd.DataFrame(well.amplitudes, columns=columns) for well in PLATE]
    return pd.concat(parts, keys=WELLS, names=["well", "partition"]).reset_index()


@pytest.fixture
def folder(write):
    def folder(form=quantasoft):
        for name, well in zip(WELLS, PLATE, strict=True):
            path = write(form(well), f"plate/My B12 run_{name}_Amplitude.csv")
        return path.parent

    return folder


@pytest.mark.parametrize("calls_from", [None, "instrument"])
@pytest.mark.parametrize(
    ("form", "targets", "volume"),
    [
        (quantasoft, ["Ch1", "Ch2"], 0.85),
        (
            lambda w: quantasoft(w, "Assay1 Amplitude,Assay2 Amplitude,Cluster"),
            ["Ch1", "Ch2"],
            0.91,
        ),
        (lambda w: quantasoft(w).replace(",", ";").replace(".", ","), ["Ch1", "Ch2"], 0.85),
        (qx_manager, ["MUT", "WT"], 0.85),
        (lambda w: qx_manager(w, [("1", 0), ("2", 1)]), ["Ch1", "Ch2"], 0.85),
    ],
)
def test_bio_rad_files(folder, survives, form, targets, volume, calls_from):
    wells = read(folder(form), calls_from=calls_from)
    assert wells.positives.tolist() == POSITIVES
    assert wells.double_positives.tolist() == DOUBLES
    assert (wells.target.tolist(), wells.partner.tolist()) == (targets * 3, targets[::-1] * 3)
    assert set(zip(wells.plate, wells.partitions, wells.partition_volume, strict=True)) == {
        ("My B12 run", 1500, volume)
    }
    survives(wells)


def test_the_calls_show_a_lone_targets_channel(folder):
    wells = read(folder(lambda well: qx_manager(well, [("WT", 1)])))
    assert (set(wells.target), wells.positives.tolist()) == ({"WT"}, POSITIVES[1::2])


def test_two_targets_in_a_channel_need_the_instruments_calls(folder):
    path = folder(lambda well: qx_manager(well, [("a", 0), ("b", 0), ("c", 1)]))
    with pytest.raises(InputError, match="a, b, c share channels"):
        read(path)
    assert read(path, calls_from="instrument").partner_2.tolist()[:3] == ["c", "c", "b"]


@pytest.mark.parametrize(
    "table",
    [
        frame(["Ch1", "Ch2"]).drop(columns="partition"),
        frame(["FAM amplitude", "HEX amplitude"]),
        frame(["a", "b"]).melt(["well", "partition"], var_name="target", value_name="amplitude"),
        frame([1, 2]).melt(["well", "partition"], var_name="channel", value_name="RFU"),
    ],
)
def test_plain_tables(write, table):
    table = table.assign(sample="pond " + table.well, site="north")
    for source in table, write(table.to_csv(index=False)):
        wells = read(source, partition_volume=0.5)
        assert (wells.positives.tolist(), wells.double_positives.tolist()) == (POSITIVES, DOUBLES)
        assert (wells["sample"][2], list(wells)[-1]) == ("pond B01", "site")
    with pytest.raises(InputError, match="partition volume is missing"):
        read(table)


def test_a_covariate_of_ones_is_no_target():
    wells = read(frame(["Ch1Amplitude", "Ch2Amplitude"]).assign(replicate=1))
    assert (set(wells.target), set(wells.replicate)) == ({"Ch1", "Ch2"}, {1})


def test_six_channels_give_every_pair(survives):
    plate = simulate_plate(
        2, [[0.3] * 6] * 2, negative=(900,) * 6, step=(6000,) * 6, partitions=900
    )
    names = [f"Ch{i}Amplitude" for i in range(1, 7)]
    parts = [pd.DataFrame(w.amplitudes, columns=names).assign(well=i) for i, w in enumerate(plate)]
    wells = read(pd.concat(parts))
    assert wells.partner_5.tolist()[:6] == ["Ch6"] * 5 + ["Ch5"]
    assert wells.double_positives_4[1] == plate[0].occupied[:, [1, 4]].all(axis=1).sum()
    survives(wells)


def test_results_beside_the_files_name_them(folder, write, notes):
    path = folder()
    write(results("No Call"), "plate/export.csv")
    wells = read(path)
    assert wells.target.tolist() == ["ref", "gene"] * 3
    assert wells.positives.tolist() == [count for w in PLATE for count in w.positives[::-1]]
    assert wells.status.tolist() == ["detected"] * 4 + ["undetected"] * 2
    assert "No Call" not in notes(wells)
    assert set(read(path, calls_from="instrument").status) == {"excluded"}
    assert read(path, thresholds={"ref": 0}).positives.tolist()[:2] == [1500, POSITIVES[0]]

    (path / "My B12 run_B01_Amplitude.csv").unlink()
    with pytest.warns(InputWarning, match="left out B01, since their amplitudes were not given"):
        assert len(read(path)) == 4


def test_a_layout_in_the_folder_names_the_channels(folder, write, rows):
    path = folder()
    layout = "".join(f"{w},s{w},FAM,gene\n{w},s{w},2,ref\n" for w in WELLS)
    write("well,sample,channel,target\n" + layout, "plate/layout.csv")
    assert rows(read(path), "sample target partner")[1] == ("sA01", "ref", "gene")


def test_doubtful_wells_are_never_silent(write):
    empty = write(quantasoft(PLATE[2]), "r_A01_Amplitude.csv")
    with pytest.warns(InputWarning, match="Guess: Ch1 in A01 .*assumed negative.*thresholds"):
        assert set(read(empty).status) == {"undetected"}
    assert set(read(empty, thresholds={"Ch1": 3000, "Ch2": 3000}).signal_flags) == {""}

    rng = np.random.default_rng(0)
    levels = {"A1": [1000, 9000], "A2": [1000, 9000], "A3": [1000, 9000], "A4": [5000]}
    parts = [
        pd.DataFrame({"well": well, "amplitude": rng.normal(rng.choice(own, 3000), 60)})
        for well, own in levels.items()
    ]
    with pytest.warns(InputWarning, match=r"Excluded Ch1 in A4 .*cannot tell.*thresholds"):
        wells = read(pd.concat(parts), partition_volume=1)
    assert wells.status[3] == "excluded" and "cannot tell" in wells.signal_flags[3]


WHOLE = quantasoft(PLATE[0])


@pytest.mark.parametrize(
    ("content", "name", "problem"),
    [
        ("", "r_D01_Amplitude.csv", "is empty"),
        (WHOLE.partition("\n")[0] + "\n", "r_D01_Amplitude.csv", "no droplets"),
        (WHOLE[: WHOLE.index("\n", 18_000) + 4], "r_D01_Amplitude.csv", r"line \d+: .*cut short"),
        (WHOLE[: WHOLE.index("\n", 18_000) - 2], "r_D01_Amplitude.csv", r"line \d+: .*cut short"),
        (WHOLE[: WHOLE.index("\n", 18_000) + 1], "r_D01_Amplitude.csv", "ends within a cluster"),
        (WHOLE + "x,1,1\n", "r_D01_Amplitude.csv", 'line 1502: amplitude "x" is not a number'),
        (WHOLE + "5,5,6,5,1\n", "r_D01_Amplitude.csv", "line 1502: .*more cells"),
        (WHOLE, "droplets.csv", "name does not tell their well"),
        (WHOLE, "My B12 run_A1_Amplitude.csv", "both well A1"),
        ("not,these\n1,2\n", "r_D01_Amplitude.csv", "neither a Ct column"),
    ],
    ids=range(10),
)
def test_a_faulty_file_stops_its_folder(folder, write, content, name, problem):
    path = folder()
    write(content, f"plate/{name}")
    with pytest.raises(InputError, match=f"{name}.*{problem}"):
        read(path)


def test_results_show_a_file_to_be_cut_short(folder, write):
    path = folder()
    write("".join(WHOLE.splitlines(True)[:-5]), "plate/My B12 run_A01_Amplitude.csv")
    with pytest.raises(InputError, match=r"has 1,495 partitions in well A01, but .* says 1,500"):
        read([path, write(results())])


def test_options_without_effect_are_refused(folder, write):
    path, counts = folder(), write(results())
    for source, options, problem in [
        (path, {"thresholds": {"KRAS": 1}}, "threshold for KRAS, but .* Ch1, Ch2"),
        (path, {"thresholds": {"Ch1": "high"}}, "must be a number"),
        (counts, {"thresholds": {"gene": 1}}, "no amplitudes"),
        (counts, {"calls_from": "amplitudes"}, "no amplitudes"),
        (read(path), {"calls_from": "instrument"}, "called already"),
    ]:
        with pytest.raises(InputError, match=problem):
            read(source, **options)


def test_edited_counts_are_checked(folder):
    wells = read(folder())
    with pytest.raises(InputError, match=r"row 0: .*do not lie between"):
        read(wells.assign(positives=wells.positives + 50))
    with pytest.raises(InputError, match="row 0: the double positives are impossible"):
        read(wells.assign(double_positives=1000))
    assert "partner" not in read(wells[wells.target == "Ch1"])


def test_typed_uncertain_partitions_count_both_ways(read_text, rows):
    wells = read_text("positives,partitions,uncertain\n5,100,8\n50,100,\n", partition_volume=1)
    assert rows(wells, "fewest_positives most_positives") == [(0, 13), (50, 50)]


def test_four_cluster_counts(read_text, rows, survives):
    clusters = "Ch1+Ch2+,Ch1+Ch2-,Ch1-Ch2+,Ch1-Ch2-"
    alone = read_text(f"sample,{clusters}\nx,5,20,10,965\n", partition_volume=1)
    named = read_text(
        f"Well,Target,Concentration,Positives,AcceptedDroplets,{clusters}\n"
        "A01,Ch1,30,25,1000,5,20,10,965\nA01,Ch2,18,15,1000,5,20,10,965\n"
    )
    for wells in alone, named:
        assert rows(wells, "positives partitions partner double_positives") == [
            (25, 1000, "Ch2", 5),
            (15, 1000, "Ch1", 5),
        ]
        survives(wells)


CLUSTERS = LEGEND + (
    "Well,Target 1,Target 2,Count,Ch1 Mean,Cluster ID\n"
    "A01,0,0,965,310.5,1,\nA01,1,0,20,3850.1,2,\nA01,0,1,10,370.3,3,\nA01,1,1,5,3790.6,4,\n"
    "B01,0,0,900,310.5,1,\nB01,u,1,7,900.5,2,\n\n"
    "Well,Cluster 1,Cluster 2,Angle,S Value\nA01,1,2,3,4\n"
)


def test_cluster_data(write, rows, survives):
    wells = read(clusters := write(CLUSTERS, "run_ClusterData.csv"))
    assert rows(wells, "positives uncertain partitions double_positives") == [
        *((25, 0, 1000, 5), (15, 0, 1000, 5), (0, 7, 907, 0), (7, 0, 907, 0))
    ]
    survives(wells)
    table = write(
        "Well,Sample,Target,Concentration,Positives,AcceptedDroplets\n"
        "A01,x,ref,18,15,1000\nA01,x,gene,30,25,1000\n"
    )
    assert rows(read([clusters, table]), "partner double_positives") == [("gene", 5), ("ref", 5)]


def test_absolute_q_combinations(read_text, rows, survives):
    counts = {"": 900, "JUN": 40, "VIC": 0, "FAM": 50, "FAM JUN": 9, "FAM VIC JUN": 1}
    lines = [f"r,Sample A2,{dyes},{n},0.5,{1000 * (n > 0)}\n" for dyes, n in counts.items()]
    header = "Run,Sample,Channels,Count,Copies per microliter,Total\n"
    wells = read_text(header + "".join(lines))
    assert rows(wells, "well target positives partner_2 double_positives_2 partition_volume") == [
        ("A2", "FAM", 60, "JUN", 10, 0.432),
        ("A2", "VIC", 1, "JUN", 1, 0.432),
        ("A2", "JUN", 50, "VIC", 1, 0.432),
    ]
    survives(wells)
    assert read_text(header + "".join(lines * 2)).well.tolist() == ["A2/1"] * 3 + ["A2/2"] * 3
    with pytest.raises(InputError, match="add up to 999 partitions, but the total is 1,000"):
        read_text(header + "".join(lines[:-1]))


def test_rdml_partitions(read_text, rows, survives):
    wells = read_text(
        '<rdml version="1.3"><sample id="x"><type>unkn</type></sample><experiment><run id="r">'
        '<react id="A1"><sample id="x"/><partitions><volume>0.8</volume>'
        '<data><tar id="a"/><pos>30</pos><neg>960</neg><undef>10</undef><excl>50</excl></data>'
        '<data><tar id="b"/><excluded>bubble</excluded><pos>1</pos><neg>999</neg></data>'
        "</partitions></react></run></experiment></rdml>"
    )
    assert rows(wells, "status positives most_positives partitions partition_volume") == [
        ("detected", 30, 40, 1000, 0.8),
        ("excluded", 1, 1, 1000, 0.8),
    ]
    survives(wells)


def test_real_calls_are_those_of_the_results(shared, rows):
    table = shared / "exports/biorad_quantasoft/small.csv"
    wells = read(shared / "droplets/small", layout=table, calls_from="instrument")
    columns = "well sample target positives partitions partition_volume partner double_positives"
    assert rows(wells, columns) == rows(read(table), columns)
