"""How instruments name the several files of one run."""

import re
from functools import lru_cache

from pcrbayes.io.words import key

# CFX writes "run -  Melt Curve Summary_0", and Design & Analysis "run_Results_20240131_120000".
_CFX_KINDS = (
    "quantification|melt.curve|end.point|standard.curve|gene.expression|allelic.discrimination|"
    "anova|custom.data|qc.results"
)
# These are known even where a lab has taken out the dash, or the run's name, before them.
_CFX_FULL_KINDS = (
    "quantification.(cq.results|summary|amplification|plate.view)|end.point.results|"
    "melt.curve.((derivative|peak|rfu|amplification).results|summary|plate.view)|"
    "standard.curve.results.standard|gene.expression.results|allelic.discrimination.results"
)
_THERMO_KINDS = (
    "(rq.|biogroup.|technical.)?(replicate.group.|analysis.)?results?|amplification.data|raw.data|"
    "multicomponent(.data)?|melt.curve.(raw(.data)?|result)|standard.curve.result|sample.setup|"
    "(well|sample|target|control).(call|result|status)|genotyping.result"
)
_KIND = re.compile(
    rf"(?i)(?:^|[ _]+)-[ _]+(?:{_CFX_KINDS}).*|(?:^|[ _-]+)(?:{_CFX_FULL_KINDS}).*|"
    rf"(?:^|_)run.information$|_(?:{_THERMO_KINDS})([ _-]\d{{4,}})*$"
)
# The exports that hold nothing which the others of their run do not.
_SIDE_EXPORT = re.compile(
    r"plateview|endpoint|standardcurveresults|geneexpression|allelicdiscrimination|anova|qcresults|"
    r"runinformation|replicategroup|biogroup|technical|multicomponent|^rawdata|genotyping|"
    r"^(well|sample|control)(call|result|status)"
)
_EXPORT_WORD = re.compile(
    r"(?i)(?<![a-z])(quantification|amplification|results?|cluster ?data|amplitudes?|curves?|data|"
    r"raw|fluorescence|c[tqp]s?|melt(ing|s)?|peaks?|derivative|tms?|layout|(plate[ _]?)?map|"
    r"abs(olute)?[ _]?quant|calling|dissociation|meltcurves?)(?![a-z])"
)
_CFX_CURVES = re.compile(r"(?i)[ _-]*Quantification[ _]Amplification[ _]Results.*")
_CFX_DYE = re.compile(
    r"(?i)(?:Amplification|RFU|Derivative)[ _]Results_(.+?)( \(\d\)| - copy)?(\.\w{3,4})?(\.gz)?$"
)


def run_name(stem: str) -> str:
    """Take the instrument's words for the kind of export off a file's name.

    Examples
    --------
    >>> run_name("May 3 -  Melt Curve Summary_0"), run_name("pond_Results_20240131_120000")
    ('May 3', 'pond')
    """
    return _KIND.sub("", stem)


def is_side_export(stem: str) -> bool:
    """Tell whether a file is named as an export that adds nothing to the results of its run."""
    return bool(_SIDE_EXPORT.search(_kind(stem)))


def is_set_up(stem: str) -> bool:
    """Tell whether a file is named as Applied Biosystems' export of the plate's set-up."""
    return _kind(stem).startswith("samplesetup")


def is_run_information(stem: str) -> bool:
    """Tell whether a file is named as CFX's list of the run's date, protocol and so on."""
    return _kind(stem) == "runinformation"


def _kind(stem: str) -> str:
    return key(kind[0]) if (kind := _KIND.search(stem)) else ""


def plate_key(stem: str) -> str:
    """Reduce the name of a run's file, or of its layout, to what names the run.

    Examples
    --------
    >>> plate_key("Plate 2 layout"), plate_key("plate2 -  Quantification Cq Results_0")
    ('plate2', 'plate2')
    """
    return _keys(run_name(stem))[1]


def name_likeness(one: str, other: str) -> int:
    """Give 2 if two exports differ only in the words for their kind, and 1 if only after those.

    Examples
    --------
    >>> name_likeness("curves_plate2", "plate 2 Cq"), name_likeness("a_Results", "b_Results")
    (2, 0)
    >>> name_likeness("May 3 -  Quantification Cq Results_0", "may3 curves FAM")
    1
    """
    run, bare, start, named = _keys(one)
    other_run, other_bare, other_start, other_named = _keys(other)
    if bare == other_bare or (run == other_run and (run or (named and other_named))):
        return 2
    # Where the instrument named both files, the names of their runs are known, and differ.
    return int(start != "" and start == other_start and not (named and other_named))


@lru_cache(maxsize=1 << 14)
def _keys(stem: str) -> tuple[str, str, str, bool]:
    run, start = run_name(stem), _EXPORT_WORD.split(stem)[0]
    return key(run), key(_EXPORT_WORD.sub("", stem)), key(start), run != stem


def plate_of_dye(name: str) -> str:
    """Name the plate of one of CFX's files of curves, of which it writes one for each dye."""
    return _CFX_CURVES.sub("", name) or "plate"


def dye_of_file(name: str) -> str:
    """Give the dye that one of CFX's files of curves or melts is named for, or ""."""
    match = _CFX_DYE.search(name)
    return match[1] if match else ""
