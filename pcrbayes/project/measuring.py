"""Call each source's raw signals with its own options, and only when an edit bears on the calls."""

from functools import partial

import pandas as pd

from pcrbayes.io.carried import CHANNEL, DOUBLES, FROM_CURVE, HELD, SIGNAL
from pcrbayes.io.checks import check_repeated_plates
from pcrbayes.io.draft import DYE, SOURCE, marked
from pcrbayes.io.measuring import Choices, check_choices, has_amplitudes, measure
from pcrbayes.io.notes import Notes
from pcrbayes.io.roles import preview_roles
from pcrbayes.project.joining import Joined
from pcrbayes.project.memo import Memo

_COUNTED = ("status", "positives", SIGNAL, CHANNEL, DOUBLES, *HELD.values())


class _Recorded(Notes):
    """Notes that remember which places' provisional sentences were to be taken back."""

    def __init__(self) -> None:
        super().__init__()
        self.withdrawn: list[str] = []

    def withdraw(self, place: str) -> None:
        self.withdrawn.append(place)


def call_signals(draft: pd.DataFrame, joined: Joined, memo: Memo, notes: Notes) -> pd.DataFrame:
    """Return the draft with its droplets counted and its curves fitted, which `finish` keeps."""
    droplets = has_amplitudes(draft) if SIGNAL in draft else pd.Series(False, draft.index)
    raw = droplets | marked(draft, FROM_CURVE)
    sources = set(draft[SOURCE][raw]) | {x for x, y in joined.choices.items() if y != Choices()}
    if not sources:
        return draft
    named = draft.assign(target=draft["target"].mask(draft["target"] == "", draft[DYE]))
    named["target"] = named["target"].replace("", "target")
    named.loc[named["role"] == "excluded", ["role", "status"]] = ["", "excluded"]
    all_roles, parts = preview_roles(named), []
    for source, rows in named.groupby(SOURCE, sort=False):
        part = draft.loc[rows.index]
        if source in sources:
            # Standards set the shape of curves, and blanks the level of negative droplets.
            roles = all_roles[rows.index]
            bearing = (
                rows.index,
                rows["target"],
                rows["status"],
                roles.where(roles != "unknown", ""),
            )
            key = joined, source, *(tuple(each.tolist()) for each in bearing)
            called, said = memo.get(key, partial(_call, rows, roles, joined.choices[str(source)]))
            # `finish` takes the Cts from fitted curves itself, and says so.
            names = _COUNTED if droplets[rows.index].any() else (SIGNAL,)
            part = part.assign(**{name: called[name] for name in names if name in called})
            for place in said.withdrawn:
                notes.withdraw(place)
            notes.adopt(said if len(names) > 1 else Notes())
        parts.append(part)
    draft = pd.concat(parts).sort_index()
    if droplets.any():
        check_repeated_plates(draft, notes, "partitions")
    return draft


def _call(rows: pd.DataFrame, roles: pd.Series, choices: Choices) -> tuple[pd.DataFrame, _Recorded]:
    rows, notes = rows.copy(), _Recorded()
    check_choices(rows, choices)
    if SIGNAL in rows:
        measure(rows, roles, choices, notes)
    return rows, notes
