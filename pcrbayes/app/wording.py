"""What the page calls each option, and messages that name those controls in place of flags."""

import re

COLUMN_LABELS = {
    "sample_amount": "Amount sampled",
    "sample_unit": "Unit of the amount sampled",
    "elution_volume": "Whole extract, µL",
    "template_volume": "Extract in a well, µL",
    "recovery": "Recovery",
}
LABELS = COLUMN_LABELS | {
    "digital_volume": "Extract in a digital reaction, µL",
    "reaction_volume": "Whole digital reaction, µL",
    "control": "Internal control",
    "random_seed": "Random seed",
    "cycles": "Cycles run",
    "partition_volume": "Partition volume, nL",
    "ct_from": "Cts from",
    "calls_from": "Droplet calls from",
    "thresholds": "Threshold",
    "max_ct": "Ct cut-off",
    "sample_from": "Name samples after the columns",
    "name_pattern": "Split names by the pattern",
}

_OF_A_FILE = ("cycles", "partition_volume", "ct_from", "calls_from", "thresholds")
_VALUE = r'"[^"]*"|[\w=-]+(?:[.,][\w=-]+)*'
_FLAG = re.compile(
    rf"(?<![\w-])--(?:(?P<valued>column|sample-from|thresholds) (?P<value>{_VALUE})|"
    r"(?P<plain>[a-z]+(?:-[a-z]+)*)(?: (?P<word>curves|instrument|amplitudes)\b)?)"
)
# A column of the user's own file is still called by the option's name.
_OPTIONS = "|".join(name for name in LABELS if "_" in name)
_NAME = re.compile(rf"(?<![\w`])(?<!column )`?({_OPTIONS})`?(?![\w`]| column)")
_PHRASES = {
    r" \([^()]*\bin Python\)|, or in Python [^.]*": "",
    r" \(--template-volume\)": "",
    r'give --layout "[^"]*" too': "drop a copy of it, and mark that as a layout in its options",
    r"(?<=[.:] )--layout": "A layout or the plate map",
    r"(with|from|by) --layout": "in a layout or on the plate map",
    r"in a --layout": "in a layout",
    r"samples, give --layout": "samples, use the plate map or a layout",
    r"--layout": "a layout",
    r"in a column of the table or the layout, or as an option for all samples": (
        "in the sample sheet, or in the question for all samples"
    ),
    r"Give that step in `dilution`": "Give both volumes in the question",
}


def on_screen(text: str) -> str:
    """Name the page's controls where a message names the command's flags or Python's options.

    Examples
    --------
    >>> print(on_screen("Give it with --cycles (cycles= in Python), or give --column Wert=ct."))
    Give it with “Cycles run” in the file's options, or give “Read as” in the file's options \
(Wert: ct).
    """
    for pattern, phrase in _PHRASES.items():
        text = re.sub(pattern, phrase, text)
    return _NAME.sub(lambda match: f"“{LABELS[match[1]]}”", _FLAG.sub(_control, text))


def _control(flag: re.Match[str]) -> str:
    name = (flag["valued"] or flag["plain"]).replace("-", "_")
    value = (flag["value"] or flag["word"] or "").strip('"')
    if name == "column":
        theirs, _, ours = value.replace("=NAME", "=another name").rpartition("=")
        renaming = ours if theirs == "THEIRS" else f"{theirs}: {ours}"
        return "“Read as” in the file's options" + f" ({renaming})" * bool(value)
    if name not in LABELS:  # The sampler's settings and the priors are only the command's.
        return f"the command's option “{name.replace('_', ' ')}”"
    detail = f" ({value})" if value and name != "thresholds" else ""
    return f"“{LABELS[name]}”" + " in the file's options" * (name in _OF_A_FILE) + detail
