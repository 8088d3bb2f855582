"""A cell's downlink frequency in MHz, from a channel number or a band. None where it has none."""

import re
from collections.abc import Sequence

# fmt: off
_LTE_BANDS = {
    # Band: the lowest downlink frequency, its first EARFCN, and the width (3GPP TS 36.101, 5.7.3).
    1: (2110, 0, 60), 2: (1930, 600, 60), 3: (1805, 1200, 75), 4: (2110, 1950, 45),
    5: (869, 2400, 25), 7: (2620, 2750, 70), 8: (925, 3450, 35), 9: (1844.9, 3800, 35),
    10: (2110, 4150, 60), 11: (1475.9, 4750, 20), 12: (729, 5010, 17), 13: (746, 5180, 10),
    14: (758, 5280, 10), 17: (734, 5730, 12), 18: (860, 5850, 15), 19: (875, 6000, 15),
    20: (791, 6150, 30), 21: (1495.9, 6450, 15), 22: (3510, 6600, 80), 24: (1525, 7700, 34),
    25: (1930, 8040, 65), 26: (859, 8690, 35), 27: (852, 9040, 17), 28: (758, 9210, 45),
    29: (717, 9660, 11), 30: (2350, 9770, 10), 31: (462.5, 9870, 5), 32: (1452, 9920, 44),
    33: (1900, 36000, 20), 34: (2010, 36200, 15), 35: (1850, 36350, 60), 36: (1930, 36950, 60),
    37: (1910, 37550, 20), 38: (2570, 37750, 50), 39: (1880, 38250, 40), 40: (2300, 38650, 100),
    41: (2496, 39650, 194), 42: (3400, 41590, 200), 43: (3600, 43590, 200), 44: (703, 45590, 100),
    45: (1447, 46590, 20), 46: (5150, 46790, 775), 48: (3550, 55240, 150), 65: (2110, 65536, 90),
    66: (2110, 66436, 90), 67: (738, 67336, 20), 68: (753, 67536, 30), 69: (2570, 67836, 50),
    70: (1995, 68336, 25), 71: (617, 68586, 35), 74: (1475, 69036, 43), 75: (1432, 69466, 85),
    6: (875, 2650, 10), 23: (2180, 7500, 20), 49: (3550, 56740, 150), 50: (1432, 58240, 85),
    51: (1427, 59090, 5), 52: (3300, 59140, 100), 53: (2483.5, 60140, 11.5), 72: (461, 68936, 5),
    73: (460, 68986, 5), 76: (1427, 70316, 5), 85: (728, 70366, 18), 87: (420, 70546, 5),
    88: (422, 70596, 5),
}
_NR_BANDS = {
    # Band: the middle of its downlink (3GPP TS 38.104, 5.2).
    77: 3750.0, 78: 3550.0, 79: 4700.0, 90: 2593.0, 96: 6525.0, 102: 6175.0, 104: 6775.0,
    105: 632.0, 257: 28e3, 258: 25_875.0, 259: 41.5e3, 260: 38.5e3, 261: 27_925.0, 262: 47.7e3,
}
_NOMINAL_MHZ = {
    # What bands are commonly called.
    450, 600, 700, 800, 850, 900, 1400, 1500, 1700, 1800, 1900, 2100, 2300, 2500, 2600, 3500, 3600,
    3700,
}
# fmt: on
_LOWEST_NR_ARFCN = 120_000
_UPLINK_EARFCNS = range(131_072, 143_400)
"""Those of the bands from 65 on. As NR-ARFCNs, they would lie in no downlink either."""
_SHORT_NAME = re.compile(r"([lugn]) ?(\d\d?)", re.I)
_CELLULAR_MHZ = (
    (410, 470),
    (600, 960),
    (1400, 1560),
    (1700, 2700),
    (3300, 7125),
    (24_000, 100_000),
)
_GENERATIONS = {2: "gsm|edge", 3: "umts|w?cdma|hspa", 4: "lte|e-?utran?", 5: "nr"}


def generations_in(text: str) -> set[int]:
    """The generations that a text names, such as 4 and 5 in "LTE/5G"."""
    return {
        generation
        for generation, words in _GENERATIONS.items()
        if re.search(rf"(?<![a-z\d])({generation} ?g|{words})(?![a-z])", text.casefold())
    }


def from_nr_arfcn(channel: float) -> float | None:
    """The frequency of an NR-ARFCN, by 3GPP TS 38.104, section 5.4.2.1."""
    if (
        channel % 1
        or not _LOWEST_NR_ARFCN <= channel <= 3_279_165
        or int(channel) in _UPLINK_EARFCNS
    ):
        return None
    if channel < 600_000:
        return 0.005 * channel
    if channel < 2_016_667:
        return 3000 + 0.015 * (channel - 600_000)
    return 24_250.08 + 0.06 * (channel - 2_016_667)


def from_earfcn(channel: float) -> float | None:
    """No downlink EARFCN is as high as an NR-ARFCN, so a column may hold both."""
    for lowest, first, width in _LTE_BANDS.values():
        if channel % 1 == 0 and first <= channel < first + 10 * width:
            return lowest + 0.1 * (channel - first)
    return from_nr_arfcn(channel)


def from_band(text: str, in_hundreds: bool = False) -> float | None:
    """The middle of a band such as 3, B20 or n78, or the frequency in one such as L1800.

    A generation, or a bandwidth as in "LTE800 - 10 MHz", may stand beside it.
    """
    text = re.sub(r"(?<![a-z\d.])[2-5] ?g(?![a-z])", "", text.casefold()).replace(",", ".")
    numbers = re.findall(r"(\d+(?:\.\d+)?) ?([mg]hz|m\b)?", text)
    if len(numbers) > 1:
        numbers = [(x, unit) for x, unit in numbers if not (unit[:1] == "m" and float(x) <= 400)]
    readings = [_from_band_number(float(x), unit, in_hundreds) for x, unit in numbers]
    # "B3 (1800)" says one band twice, and "800/1800" says two.
    known = [mhz for mhz in readings if mhz]
    is_one = known == readings and 0 < len(known) <= 2 and max(known) < 1.15 * min(known)
    names_one = len(known) < 2 or sum(float(x) < 300 for x, _ in numbers) == 1
    return known[0] if is_one and names_one else None


def _from_band_number(value: float, unit: str, in_hundreds: bool) -> float | None:
    if unit == "ghz" or (in_hundreds and value < 100):
        value *= 1000 if unit == "ghz" else 100
    elif value in _LTE_BANDS:
        return _LTE_BANDS[int(value)][0] + _LTE_BANDS[int(value)][2] / 2
    elif value in _NR_BANDS:
        return _NR_BANDS[int(value)]
    return value if is_cellular(value) else None


def may_be_hundreds(texts: Sequence[str]) -> bool:
    """Whether all short names such as L18 may count hundreds of MHz, as operators' own do."""
    short = [match for text in texts if (match := _SHORT_NAME.fullmatch(text))]
    is_standard = all(match[1] in "nN" for match in short) and not any(map(is_a_rare_band, texts))
    fitting = [100 * int(match[2]) in _NOMINAL_MHZ for match in short]
    return not is_standard and all(fitting)


def is_a_rare_band(text: str) -> bool:
    """Whether a short name would be a band that hardly any network uses."""
    match = _SHORT_NAME.fullmatch(text)
    return bool(
        match
        and match[2]
        in ("08", "09", "9", "21", "23", "35", "36", "37", *["18"] * (match[1] not in "nN"))
    )


def are_nominal(mhz: Sequence[float]) -> bool:
    """Whether all are what bands are commonly called, and so hardly channel numbers."""
    return {*mhz} <= _NOMINAL_MHZ


def from_frequency(value: float) -> float | None:
    """A frequency with no unit, if only one unit puts it in a band. 1, 2 or 3 count carriers."""
    scales = (1e3, 1, 1e-6, *[1e-3] * (value % 5 == 0))  # A carrier in kHz lies on a raster.
    readings = [value * scale for scale in scales if is_cellular(value * scale)]
    return readings[0] if len(readings) == 1 and not (value < 24 and value % 1 == 0) else None


def is_cellular(mhz: float) -> bool:
    """Whether a frequency lies in or near the bands of mobile networks."""
    return any(low <= mhz <= high for low, high in _CELLULAR_MHZ)
