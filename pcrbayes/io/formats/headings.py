"""What a heading says about its column: a Ct, a figure made from Cts, or something else."""

import re
from dataclasses import dataclass, replace

from pcrbayes.io.words import AGILENT_CT, CT, NON_DETECT, key, words_of

_CT_WORD = re.compile(
    rf"(?<![^\W\d_])(?:{CT}|cт)(?![^\W\d_])[ ._#-]*(\d+(?![^\W_]))?", re.IGNORECASE
)
_SPELLED_OUT = re.compile(
    r"(?i:(ct \()?(cycle[ ._]?threshold|threshold[ ._]?cycle)( ?\(c[tq]\))?|c\([tq]\))|"
    r"(?<=[A-Za-z]{2})C[tq](?![a-z])"
)
_REPLICATE = re.compile(r"(?<![a-z])rep(?:licate)?[ ._#-]*\d+|^r?\d{1,2}$", re.IGNORECASE)
_FILLER = re.compile(r"(?<![a-z])(values?|raw|cycles?)(?![a-z])|\([dδ∆]rn?\)", re.IGNORECASE)
_MEAN = "mean|average|avg|ave|median"
_DERIVED = re.compile(
    r"mean|average|median|delta|[δ∆%?^\ufffd]|threshold|confidence|error|ratio\b|fold|"
    r"(?<![a-z])(avg|ave|sd|se|sem|cv|stdev|std|dev|conf|conc|diff|min|max|cutoff|comment|[uµm]l|"
    r"norm(ali[sz]ed)?|adj(usted)?|corr(ected)?|relative|shift|range|variance|log\d*|score|call|"
    r"status|flags?|notes?|covariate|d+c[tqp]|(?-i:d+)[ ._-]+c[tqp]|\d\d ?- ?c[tq])(?![a-z])",
    re.IGNORECASE,
)
_COPIES = re.compile(r"(?<![a-z])cp[ ._]*(/|per)", re.IGNORECASE)

# These say that a column holds a number, but not of what.
_VAGUE = "values? results? readings? measurements? wert valor valeur"
# What field and clinical tables record beside their Cts, often in the same range.
_MEASUREMENTS = " ".join(
    [
        r"lat latitude lon long lng longitude easting northing altitude elevation elev distance",
        r"\w*depth \w*temp temperature sst ph sal salinity conductivity cond turbidity secchi do",
        r"oxygen chl chla chlorophyll nitrate nitrite ammonium phosphate nitrogen carbon moisture",
        r"humidity rain rainfall precipitation wind speed velocity flow discharge pressure tss",
        r"age bmi weight wt mass biomass height length width size diameter area density dose",
        r"h[ae]+moglobin hgb h[ae]+matocrit hct wbc platelets glucose fever duration survival",
        r"time hours? days? weeks? months? years? date dpi hpi",
        r"vol volume conc concentration yield purity rin qubit nanodrop od od\d+ a2\d0 input",
        r"copies copy quantity amount load titer titre abundance count counts reads expression",
        r"efficiency slope intercept tm rfu fluorescence rq fc percent pct index rate total",
        r"level estimate calculated",
        _VAGUE,
    ]
).replace(" ", "|")
_UNITS = (
    "c|f|degc|celsius|m|cm|mm|km|ft|g|kg|mg|ug|ng|pg|grams|l|ml|ul|ppt|psu|ppm|ntu|h|hr|yrs?|gc"
)
_MEASUREMENT = re.compile(rf"\b({_MEASUREMENTS})\b")
# A single letter is a unit only in brackets: "clade C" and "gene M" are targets.
_UNIT = re.compile(rf"°|[(\[]({_UNITS})[)\]]|[ _.(\[](?=\w\w|\w/)({_UNITS})(\W*$|/| per )")


@dataclass(frozen=True)
class CtHeading:
    """What a heading says beside "Ct": whose Ct it is, and whether it is one of several."""

    name: str
    numbered: bool


def ct_heading(heading: str) -> CtHeading | None:
    """Read a heading that has the word Ct. Means and the like do not count.

    Examples
    --------
    >>> ct_heading("Ct 2"), ct_heading("Cq (18S)"), ct_heading("Ct Mean")
    (CtHeading(name='', numbered=True), CtHeading(name='18S', numbered=False), None)
    """
    if re.fullmatch(AGILENT_CT, key(heading)):
        return CtHeading("", numbered=False)
    text = _SPELLED_OUT.sub(" Ct", heading)
    word = _CT_WORD.search(text)
    if not word or not mentions_ct(heading):
        return None
    rest = _FILLER.sub("", _CT_WORD.sub(" ", text, count=1))
    if _DERIVED.search(_FILLER.sub("", text)):
        return None
    split = split_replicate(rest)
    return replace(split, numbered=split.numbered or bool(word[1]))


def split_replicate(heading: str) -> CtHeading:
    """Take the number of a replicate off a heading."""
    heading = heading.strip(" _.:-()[]")
    name = _REPLICATE.sub("", heading).strip(" _.:-()[]")
    return CtHeading(name, numbered=name != heading)


def mentions_ct(heading: str) -> bool:
    """Tell whether a heading names a Ct, or anything made from Cts.

    Examples
    --------
    >>> [mentions_ct(heading) for heading in ("CqMean", "ΔΔCt", "ctDNA", "cp/µL")]
    [True, True, False, False]
    """
    if _COPIES.search(heading) or NON_DETECT.fullmatch(key(heading)):
        return False
    joined = rf"({_MEAN}|delta|d)+c[tq]|c[tq]({_MEAN}|sd)"
    return bool(
        _CT_WORD.search(_SPELLED_OUT.sub(" Ct", heading)) or re.fullmatch(joined, key(heading))
    )


def is_vague(heading: str) -> bool:
    """Tell whether a heading says no more than "value"."""
    return bool(re.fullmatch(_VAGUE.replace(" ", "|"), key(heading)))


def is_mean_ct(heading: str) -> bool:
    """Tell whether a heading says "mean Ct", and no more."""
    return bool(re.fullmatch(rf"({_MEAN})({CT})(value)?|({CT})({_MEAN})", key(heading)))


def is_something_else(heading: str) -> bool:
    """Tell whether a heading names a statistic, a unit, or a measurement that is not a Ct.

    Examples
    --------
    >>> [is_something_else(heading) for heading in ("WaterTemp", "girth (cm)", "clade C", "IL6")]
    [True, True, False, False]
    """
    names = (words_of(heading), heading.lower())
    return bool(
        _DERIVED.search(heading)
        or _COPIES.search(heading)
        or _UNIT.search(heading.lower().replace("µ", "u").replace("μ", "u"))
        or any(_MEASUREMENT.search(name.replace("_", " ")) for name in names)
    )
