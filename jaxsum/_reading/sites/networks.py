"""Which cells form one network: those of one carrier, one operator and one technology."""

import shlex
from collections.abc import Callable

import numpy as np

from jaxsum._reading.sites import carriers, names
from jaxsum._reading.sites.fields import Fields, Parser
from jaxsum._reading.sites.names import Found
from jaxsum._reading.table import shown

_OCCUPIED = 0.9
"""The share of its bandwidth that a carrier fills."""
_CHANNELS = {
    "earfcn": carriers.from_earfcn,
    "nr-arfcn": carriers.from_nr_arfcn,
    "arfcn": carriers.from_nr_arfcn,
}


def read_carriers(fields: Fields) -> dict[str, np.ndarray]:
    """`carrier_mhz`, from the column that says it best. Each carrier must hold one network."""
    present = [role for role in names.CARRIERS if fields.filled(role)]
    role = min(present, key=lambda role: fields.claims[role][0].rank > 0, default=None)
    mhz = None if role is None else _frequencies(fields, role)
    if role is None or mhz is None:
        _check_networks(fields, np.zeros(len(fields.is_good)), is_exact=False)
        return {}
    mhz = _joined(fields, mhz.round(3), role)
    is_exact = role in _CHANNELS or (role == "frequency" and (mhz[fields.is_good] % 50).any())
    _check_networks(fields, mhz, is_exact)
    return {"carrier_mhz": mhz}


def _parser(fields: Fields, role: str, found: Found) -> Parser:
    if role == "band":
        return lambda text: carriers.from_band(text, in_hundreds=found.unit == "100mhz")
    as_number = fields.parser(role, found)

    def parse(text: str) -> float | None:
        has_unit = role == "frequency" and (found.unit or names.split_unit(text, role)[1])
        if (value := as_number(text)) is None or has_unit:
            return value
        return _CHANNELS.get(role, carriers.from_frequency)(value)

    return parse


def _frequencies(fields: Fields, role: str) -> np.ndarray | None:
    """A column's carriers in MHz. Any other reading that fits all of it is named."""
    found = fields.find(role)
    assert found is not None
    texts = sorted({*np.array(fields.sheet.texts(found.column))[fields.is_good].tolist()} - {""})

    def reading(role: str, unit: str | None = None) -> list[float] | None:
        mhz = map(_parser(fields, role, found._replace(unit=unit)), texts)
        known = [value for value in mhz if value and carriers.is_cellular(value)]
        return known if texts and len(known) == len(texts) else None

    def flag(kind: str) -> str:
        return fields.flag(f"{kind}={found.column + 1}")

    own = reading(role, found.unit)
    # No carrier lies on the very edge of a band, so single digits are counts and no channels.
    may_be_channels = role != "band" and any(len(text) > 1 for text in texts)
    kinds = ("nr-arfcn", "earfcn") if may_be_channels else ()
    others = {kind: mhz for kind in kinds if kind != role and (mhz := reading(kind))}
    if others.get("earfcn") == others.get("nr-arfcn"):
        others.pop("earfcn", None)
    if role == "band" and found.unit is None and own and carriers.may_be_hundreds(texts):
        problem = (
            f"{shown(texts[0])} may count hundreds of MHz, or name one of 3GPP's bands. Say which "
            f"with {flag('band-100mhz')} or {flag('band-number')}"
        )
        if any(map(carriers.is_a_rare_band, texts)):
            raise fields.sheet.fault(problem, column=found.column)
        fields.doubt(f"took these as bands, but {problem}", found.column)
    elif role == "frequency" and found.unit is None and own and not carriers.are_nominal(own):
        for kind in [kind for kind, mhz in others.items() if not np.allclose(mhz, own, 0.1)][:1]:
            problem = (
                f"took {texts[0]} as {own[0]:g} MHz, but as an {kind.upper()} it is "
                f"{others[kind][0]:g} MHz. If so, pass {flag(kind)} or else write the unit"
            )
            fields.doubt(problem, found.column)
    fitting = [
        *others,
        *["frequency-mhz"] * bool(role != "frequency" and reading("frequency", "mhz")),
    ]
    advice = f"If all cells share a carrier, {fields.flag(f'{role}=none')} leaves it unused."
    if fitting:
        advice = f"Pass {' or '.join(map(flag, fitting))} to say what the column holds. {advice}"
    return fields.values(role, _parser(fields, role, found), advice)


def _joined(fields: Fields, mhz: np.ndarray, role: str) -> np.ndarray:
    """Carriers within `join_mhz` take the most common of them. Others that overlap are named."""
    distinct, counts = np.unique(mhz[fields.is_good], return_counts=True)
    group = np.append(0, np.cumsum(np.diff(distinct).round(3) > fields.options.join_mhz))
    chosen = np.array([distinct[group == k][counts[group == k].argmax()] for k in np.unique(group)])
    gaps = np.diff(distinct)[np.diff(group) > 0]
    if (overlap := gaps < _OCCUPIED * fields.options.bandwidth_mhz).any():
        low, high = chosen[overlap.argmax() :][:2]
        fields.doubt(
            f"the carriers at {low:g} and {high:g} MHz overlap if they are "
            f"{fields.options.bandwidth_mhz:g} MHz wide, but were taken as independent. "
            f"--join-carriers-mhz {gaps[overlap].max().round(3):g} makes them one. If they are "
            "narrower, set their bandwidth",
            fields.used[role].column,
        )
    return np.asarray(chosen[group.take(np.searchsorted(distinct, mhz), mode="clip")])


def _check_networks(fields: Fields, mhz: np.ndarray, is_exact: bool) -> None:
    """Several operators or technologies on one carrier would be taken for one network.

    Where the carriers are known exactly, they may really share it, so they only get a warning.
    """
    band = (
        [fields.used["band"]]
        if "band" in fields.used and "technology" not in fields.options.columns
        else []
    )
    kinds: list[tuple[str, str, list[Found], Callable[[str], set]]] = [
        ("operator", "operators", fields.filled("operator"), lambda text: {text} - {""}),
        ("technology", "technologies", fields.filled("technology") + band, carriers.generations_in),
    ]
    for role, plural, claims, networks_in in kinds:
        for column, *_ in claims:
            texts = np.array(fields.sheet.texts(column), object)
            for carrier in np.unique(mhz[fields.is_good]):
                own = dict.fromkeys(texts[fields.is_good & (mhz == carrier)])
                named = {text: networks for text in own if (networks := networks_in(text))}
                # Sites with "4G" and with "4G/5G" all have one network in common.
                if not named or set.intersection(*named.values()):
                    continue
                where = f"at {carrier:g} MHz" if carrier else "as no column gives their carriers"
                choice = shlex.quote(f"{fields.sheet.key(column)}={next(iter(named))}")
                problem = (
                    f"several {plural} jam each other, {where}. Choose one with --keep {choice} "
                    f"or take them as one network with {fields.flag(f'{role}=none')}"
                )
                if not is_exact:
                    raise fields.sheet.fault(problem, column=column)
                fields.doubt(problem, column)
                break
