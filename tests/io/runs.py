"""One simulated SYBR run, and the files that instruments would write of it."""

import json

import numpy as np

from tests.signals.melt_plates import simulate_plate

WELLS = ["A1", "A2", "A3", "B1", "B2", "B3"]
NUMBERS = [1, 2, 3, 13, 14, 15]
SAMPLES = ["liver", "liver", "lung", "lung", "skin", "skin"]
PLATE = simulate_plate(3, [1e5, 1e5, 2e4, 2e4, 0, 0], dimers=60)
DEGREES, MELTS, CTS = PLATE.temperatures, PLATE.readings.round(2), PLATE.cts.round(3)
DERIVATIVES = -np.gradient(MELTS, DEGREES, axis=1).round(2)
TMS = DEGREES[DERIVATIVES.argmax(axis=1)]
FLAGS = [""] * 4 + ["other product"] * 2
CYCLES = np.arange(1, 41)
CURVES = 2000 + 1500 / (1 + np.exp(0.65 * (CTS[:, None] + 3 - CYCLES)))
CURVES = (CURVES + np.random.default_rng(0).normal(0, 2, CURVES.shape)).round(2)


def text(*rows, sep=","):
    return "".join(sep.join(map(str, row)) + "\n" for row in rows)


def cfx_table(headings, *columns, samples=SAMPLES):
    labels = [
        ("", f"{w[0]}0{w[1]}", "SYBR", "Il6", "Unkn", s)
        for w, s in zip(WELLS, samples, strict=True)
    ]
    rows = [(*label, *cells) for label, *cells in zip(labels, *columns, strict=True)]
    return text(("", "Well", "Fluor", "Target", "Content", "Sample", *headings), *rows)


def cfx_columns(heading, axis, values):
    return text(("", heading, *WELLS), *(("", x, *y) for x, y in zip(axis, values.T, strict=True)))


def cfx_folder(run="May", shift=0.0, samples=SAMPLES):
    """The files of "Export all", by name."""
    cts = (CTS + shift).round(3)
    view = text(("", "", 1, 2, 3), ("A", "Content", *["Unkn"] * 3), ("A", "Cq", *cts[:3]))
    kinds = {
        "End Point Results_SYBR": cfx_table(["End RFU"], CURVES[:, -1], samples=samples),
        "Gene Expression Results - Bar Chart": "Target,Sample,Expression,Mean Cq\nIl6,x,1,20.51\n",
        "Melt Curve Derivative Results_SYBR": cfx_columns("Temperature", DEGREES, DERIVATIVES),
        "Melt Curve Summary_0": cfx_table(["Melt Temp"], TMS, samples=samples),
        "Quantification Amplification Results_SYBR": cfx_columns("Cycle", CYCLES, CURVES),
        "Quantification Cq Results_0": cfx_table(["Cq", "Cq Mean"], cts, cts, samples=samples),
        "Quantification Plate View Results_SYBR": view,
        "Quantification Summary_0": cfx_table(["Cq"], cts, samples=samples),
    }
    files = {f"{run} -  {kind}.csv": content for kind, content in kinds.items()}
    return files | {f"{run}_Run Information.csv": f"File Name,{run}.pcrd\nNotes,\n"}


def thermo_table(headings, *columns):
    labels = zip(NUMBERS, WELLS, SAMPLES, strict=True)
    rows = [(*label, "Il6", *cells) for label, *cells in zip(labels, *columns, strict=True)]
    return [("Well", "Well Position", "Sample", "Target", *headings), *rows]


def thermo_results(cts=CTS):
    return thermo_table(["Task", "Quencher", "Cq"], ["UNKNOWN"] * 6, ["None"] * 6, cts.tolist())


def json_run(*, analysed=True, block="BLOCK_96W_02ML"):
    """The members of a newer .eds file. A1 is a standard, and B3 was omitted."""
    wells = [
        {"index": n - 1, "sampleName": name, "targetAssignments": [{"targetName": "Il6"} | task]}
        for n, name, task in zip(
            NUMBERS,
            SAMPLES,
            [{"task": "STANDARD", "quantity": 1e5}] + [{"task": "UNKNOWN", "quantity": 0}] * 5,
            strict=True,
        )
    ]
    points = [{"stage": 2}] * len(CYCLES) + [{"stage": 3}] * len(DEGREES)
    dyes = [
        {
            "wellIndex": n - 1,
            "temperatures": [60] * len(CYCLES) + DEGREES.tolist(),
            "dyeData": [
                {"dyeName": "SYBR", "fluorescences": [*(2 * curve), *(2 * melt)]},
                {"dyeName": "ROX", "fluorescences": [2] * len(points)},
            ],
        }
        for n, curve, melt in zip(NUMBERS, CURVES, MELTS, strict=True)
    ]
    results = [
        {
            "wellIndex": n - 1,
            "reactionResults": [
                {"targetName": "Il6", "omitted": n == 15, "amplificationResult": {"cq": ct}}
            ],
        }
        for n, ct in zip(NUMBERS, CTS, strict=True)
    ]
    setup = {"blockType": block, "passiveReference": "ROX", "wells": wells}
    members = {
        "setup/plate_setup.json": setup | {"targets": [{"name": "Il6", "reporter": "SYBR"}]},
        "setup/run_method.json": {"stages": [{"repeat": 1}, {"repeat": 40}, {"repeat": 1}]},
        "primary/multicomponent_data.json": {"collectionPoints": points, "wellData": dyes},
    } | ({"primary/analysis_result.json": {"wellResults": results}} if analysed else {})
    return {name: json.dumps(content) for name, content in members.items()}


def xml_run(*, analysed=True, cts=CTS):
    """The same run in the older form."""

    def values(items):
        return "".join(
            f"<FeatureValue><Index>{n - 1}</Index><FeatureItem>{item}</FeatureItem></FeatureValue>"
            for n, item in zip(NUMBERS, items, strict=True)
        )

    samples = values(f"<Sample><Name>{name}</Name></Sample>" for name in SAMPLES)
    tasks = values(
        f"<DetectorTaskList><DetectorTask><Task>{task}</Task><Concentration>1.0E5</Concentration>"
        "<Detector><Name>Il6</Name><Reporter>SYBR</Reporter></Detector></DetectorTask>"
        "</DetectorTaskList>"
        for task in ["STANDARD"] + ["UNKNOWN"] * 5
    )
    signals = "".join(
        f'<DyeData WellIndex="{n - 1}"><DyeList>[SYBR]</DyeList></DyeData><SignalData '
        f'WellIndex="{n - 1}">'
        f"<CycleData>{[*curve.tolist(), *melt.tolist()]}</CycleData></SignalData>"
        for n, curve, melt in zip(NUMBERS, CURVES, MELTS, strict=True)
    )
    ramp = " ".join(map(str, [60] * len(CYCLES) + DEGREES.tolist()))
    members = {
        "plate_setup.xml": f"<Plate><Columns>12</Columns><FeatureMap>{samples}</FeatureMap>"
        f"<FeatureMap>{tasks}</FeatureMap><Wells><Well><Index>14</Index><IsOmit>true</IsOmit>"
        "</Well></Wells></Plate>",
        "tcprotocol.xml": "<TCProtocol><TCStage><StageFlag>CYCLING</StageFlag><NumOfRepetitions>40"
        "</NumOfRepetitions><TCStep><CollectionFlag>1</CollectionFlag></TCStep></TCStage>"
        "</TCProtocol>",
        "multicomponentdata.xml": "<MulticomponentData><CollectionPoints>"
        f"{'[Stg:2] ' * len(CYCLES)}{'[Stg:3] ' * len(DEGREES)}</CollectionPoints>"
        f"<SampleTemperatures>{f'{ramp} ' * 15}</SampleTemperatures>{signals}</MulticomponentData>",
    }
    if analysed:
        amplified = [("Well", "Sample Name", "Detector", "Task", "Ct")]
        melted = [("Well", "Sample Name", "Detector", "Task", "Tm")]
        for i, n in enumerate(NUMBERS):
            labels = n - 1, SAMPLES[i], "Il6", "Target"
            amplified += [(*labels, cts[i]), ("Rn values", *CURVES[i])]
            melted += [(*labels, f"{TMS[i]}, 66.1"), ("Sample Temperatures", *DEGREES)]
            melted += [("Rn values", *MELTS[i])]
        members["analysis_result.txt"] = text(["Session Name"], *amplified, sep="\t")
        members["meltcuve_result.txt"] = text(["Session Name"], *melted, sep="\t")
    return {f"apldbio/sds/{name}": content for name, content in members.items()}
