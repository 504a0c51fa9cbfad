"""What columns, roles, wells and non-detects are called."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from string import ascii_uppercase

TEXT_COLUMNS = ("plate", "well", "sample", "target", "role", "unit", "status", "partition")
LEADING_COLUMNS = (
    *("plate", "well", "sample", "target", "role", "quantity", "unit", "dilution", "status"),
)
COLUMNS = (
    *LEADING_COLUMNS,
    *("partition", "ct", "cycles", "positives", "partitions", "partition_volume"),
)

CT = r"ct|cq|cp|crt"
# Agilent adds the signal on which the threshold was set: "Ct (dRn)", "Cq (∆R)".
AGILENT_CT = r"(ct|cq)(delta|d)rn?"

# A column's names are patterns for its `key`, separated by spaces, the most telling one first.
# Those that are not in COLUMNS help to derive one that is.
ALIASES = {
    "plate": "plate plate(id|name|no|number)",
    "well": "wellposition well pos|position|well(id|name|no|num|number)",
    "sample": "sample samplename sampleid|samples name sample(no|nr|num|number|code|label)",
    "target": (
        "target targetname gene|genename|detector|detectorname assay|assayname|amplicon "
        "target(gene|id)|gene(target|symbol|id)|assayid primers?(set|pair|name|id)?"
    ),
    "dye": "dye|fluor|fluorophore|reporter",
    "role": "role",
    "task": "task content sampletype|welltype type",
    "quantity": (
        "(known|standard|nominal)quantity quantity qty|sq|startingquantity(sq)? "
        "(quantity|qty)(copies|[munpf][gm])((per)?(ul|ml|reaction|rxn|well))? copies|copynumber"
    ),
    "unit": "unit units",
    "dilution": "dilution dilutionfactor",
    "status": "status",
    "omit": "omit|omitted|exclude|excluded",
    "include": "include|included",
    "ct": f"({CT})(values?)?|cts|thresholdcycle(ct)?|cyclethreshold|quantificationcycle|"
    f"crossingpoint|{AGILENT_CT}",
    "cycles": "cycles ncycles|cyclesrun|numberofcycles",
    "partition": "partition",
    "positives": "positives positive(partition|droplet)s|partitionspositive",
    "partitions": "partitions (total|valid|accepted)(partition|droplet)s|partitionsvalid droplets",
    "negatives": "negatives negative(partition|droplet)s|partitionsnegative",
    "partition_volume": "partitionvolume(nl)? dropletvolume(nl)?",
}

ROLES = {
    "unknown": "unknown|unkn|unk|u|sample|test|target|reference|endogenouscontrol|calibrator",
    "standard": "standard|std|s",
    "blank": (
        "blank|ntc|n(o|on)template(control)?|neg(ative)?(ctrl|control)?|n|nc|ntp|nac|blockedipc"
    ),
    "no_rt": "(nrt|nort|minusrt|rtminus|noreversetranscript(ase|ion))(ctrl|control)?",
    "positive": "pos(itive)?(ctrl|control)?|pc|ipc",
    "excluded": "omit|omitted|exclude|excluded|opt",
    "unused": "unused|empty|notused|notinuse",
}
STATUSES = {
    "detected": "detected",
    "undetected": "undetected|notdetected|nondetect|undetermined",
    "late": "late",
    "early": "early",
    "excluded": ROLES["excluded"],
}
BOOLEANS = {
    "true": "true|yes|y|10*|x|checked|wahr|vrai|verdadero|vero",
    "false": "false|no|n|0+|unchecked|falsch|faux|falso",
}

MISSING = re.compile(r"|[-–—−]+|#?n[./]?a\.?|nan|none|null|<na>|\.", re.IGNORECASE)
NON_DETECT = re.compile(
    r"undet(ermined|ected|ectable)?|und|ud|nd|no[tn]?(detect(ed|ion)?|determined)|"
    rf"no({CT})(value)?|noamp(lification)?|nosignal|neg(ative)?|inf(inity)?|bdl|(below)?lod"
)
NO_RESULT = re.compile(
    r"omit(ted)?|excluded?|fail(ed)?|invalid|nocall|not(run|tested|done|analy[sz]ed|measured)"
)

# "Water" must be the whole name, for lake water is a sample. siRNA's NTC is a treatment.
_BLANK_NAME = re.compile(
    r"(?<![a-z])(ntc(?![ _-]*s[ihg]rna)|blank|blanco|no[ _-]?(template|dna)|"
    r"neg(ative)?[ ._-]*(ctrl|control))(?![a-z])|"
    r"^((nuclease|rnase)[ -]free )?(water|d{0,2}h2o)[ _-]*\d*$",
    re.IGNORECASE,
)
# This is a blank's name only if its wells behave so, for a sample may be CD4-negative.
NEGATIVE_NAME = re.compile(r"neg(ative)?\.?[ _-]*\d*", re.IGNORECASE)
# "liver-RT" may be reverse transcribed, or kept at room temperature, so a minus must stand apart.
NO_RT_MARK = re.compile(
    r"[ _(-]*(?:(?<![a-z\d])(?:nrt|no[ _-]?rt|minus[ _-]?rt|rt[ _-]?minus)(?![a-z\d]|\.\d)|"
    r"(?<![^ _(])[-−–] ?rt(?![a-z\d])|(?<![a-z\d])rt ?[-−–](?![^ _)]))"
    r"(?:[ _-]*(?:ctrl|control))?\)?",
    re.IGNORECASE,
)
# NRT1 is also a nitrate transporter, so this is a control's name only if its wells behave so.
NUMBERED_NO_RT = re.compile(r"(nrt|no[ _-]?rt)\d+", re.IGNORECASE)
SAMPLE_HEADING = re.compile(r"(.* )?(sample|specimen)( (id|name|no|number|code))?|id")
RUN_HEADING = re.compile(
    r"(q?pcr|rtq?pcr)?(run(id|name|no|nr|num|number)?|platebarcode)|(q?pcr)plate(id|name|no|number)?"
)
IDENTIFIER = re.compile(
    r"\b(patient|subject|animal|mouse|donor|individual|participant|site|station|id|code|extract)\b"
)
# The words of a heading that describes a sample, and in which replicates may not differ.
OF_A_SAMPLE = re.compile(
    r"\b(bio\w*|tissue|organ|treatment|condition|group|genotype|strain|line|species|location|depth|"
    r"date|day|week|month|year|time\w*|visit|dose|marker|locus|probe|pathogen|virus|organism|"
    rf"channel|dil\w*)\b|{IDENTIFIER.pattern}"
)
STANDARD_NAME = re.compile(r"(std|standard)(?![a-z])", re.IGNORECASE)
_UNSEEN = str.maketrans("\u00a0\u202f", "  ", "\u200b\ufeff\u00ad")
POSITION = re.compile(r"([A-Za-z]{1,2})[ :_-]?0*(\d{1,3})")
ROW_NAMES = [*ascii_uppercase, *(f"A{letter}" for letter in ascii_uppercase[:6])]
PLATE_SHAPES = [(8, 12), (16, 24), (32, 48)]


@lru_cache(maxsize=1 << 14)
def key(name: object) -> str:
    """Reduce a name to lower-case ASCII letters and digits, so that its spellings compare equal.

    Examples
    --------
    >>> key("Sample Name"), key("Cт"), key("ΔCt"), key("?C?"), key("Conc(copies/µL)")
    ('samplename', 'ct', 'deltact', 'deltact', 'conccopiesul')
    """
    text = unicodedata.normalize("NFKD", label(name)).casefold()
    # Code pages turn Δ and Thermo's Cyrillic т into "?" or worse, yet ΔCt must never pass for Ct.
    text = re.sub(r"[^ ->@-~]+(?= ?c[tqpт?](?![a-z]))|[δ∆]", "delta", text)
    text = re.sub(r"\(a?[^ ->@-~]+(?=rn?\))", "delta", text)
    text = re.sub(r"(?<=c)[т?]", "t", text).replace("μ", "u")
    return re.sub(r"[^a-z0-9]", "", text)


def words_of(name: object) -> str:
    """Reduce a name to lower-case words, with a space between them.

    Examples
    --------
    >>> words_of("waterTemp_C"), words_of("Sample.ID")
    ('water temp c', 'sample id')
    """
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", label(name))
    return " ".join(re.findall(r"[^\W_]+", text)).lower()


def label(cell: object) -> str:
    """Give a cell's text. A workbook holds the label 1 as the number 1.0.

    Examples
    --------
    >>> label(1.0), label(" 001 "), label(float("nan"))
    ('1', '001', '')
    """
    if isinstance(cell, float):
        return "" if cell != cell else str(cell).removesuffix(".0")
    text = "" if cell is None else str(cell)
    # Two names that look the same must be the same.
    return (
        text if text.isascii() else unicodedata.normalize("NFC", text.translate(_UNSEEN))
    ).strip()


def find_columns(headings: Sequence[object], names: Mapping[str, str]) -> dict[str, int]:
    """Find the position of each named column. A heading that is exactly our name always wins.

    Examples
    --------
    >>> find_columns(["Name", "Cq", "Sample ID"], ALIASES)
    {'sample': 2, 'ct': 1}
    """
    keys = [key(heading) for heading in headings]
    positions = {}
    for name, patterns in names.items():
        places = [i for i, heading in enumerate(headings) if heading == name]
        for pattern in patterns.split():
            matches = re.compile(pattern).fullmatch
            places += [i for i, heading in enumerate(keys) if matches(heading)]
        if places:
            positions[name] = places[0]
    return positions


def is_wells_table(headings: Iterable[object]) -> bool:
    """Tell whether a header is our own, so that nothing about it needs to be inferred."""
    return set(LEADING_COLUMNS) <= set(headings)


def meaning(word: object, vocabulary: Mapping[str, str]) -> str | None:
    """Look a word up. It is "" for an empty cell, and None for a word that is not known.

    Examples
    --------
    >>> meaning("Neg Ctrl", ROLES), meaning("n/a", ROLES), meaning("tumour", ROLES)
    ('blank', '', None)
    """
    if MISSING.fullmatch(label(word)):
        return ""
    return next(
        (ours for ours, forms in vocabulary.items() if re.fullmatch(forms, key(word))), None
    )


def role_of_task(task: object) -> str | None:
    """Translate an instrument's word for a role, which may carry a channel or replicate number.

    Examples
    --------
    >>> role_of_task("Ch2NTC"), role_of_task("Std-03")
    ('blank', 'standard')
    """
    return meaning(re.sub(r"^ch\d|(?<=[a-z])[ _-]*\d+$", "", label(task).lower()), ROLES)


def is_blank_name(sample: str) -> bool:
    """Tell whether a sample's name says that it has no template.

    Examples
    --------
    >>> is_blank_name("NTC_2"), is_blank_name("lake water")
    (True, False)
    """
    return bool(_BLANK_NAME.search(sample))


def well_key(well: str) -> str:
    """Spell a well so that equal wells compare equal.

    Examples
    --------
    >>> well_key("a01"), well_key("017")
    ('A1', '17')
    """
    if match := POSITION.fullmatch(well):
        return match[1].upper() + match[2]
    return well.lstrip("0") if well.isdigit() else well.upper()


def position(number: int, columns: int) -> str:
    """Name the well with a running number, counted along the rows from 1.

    Examples
    --------
    >>> position(25, 12), position(25, 24), position(72 * 72, 72)
    ('C1', 'B1', 'BT72')
    """
    row, column = divmod(number - 1, columns)
    letters = ""
    while row >= 0:
        letters, row = chr(ord("A") + row % 26) + letters, row // 26 - 1
    return f"{letters}{column + 1}"
