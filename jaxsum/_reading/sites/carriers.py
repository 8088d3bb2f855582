"""A cell's downlink frequency in MHz, from a channel number or a band. None where it has none."""

import re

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
}
# fmt: on
_NR_BANDS = {
    77: 3750.0,
    78: 3550.0,
    79: 4700.0,
    257: 28e3,
    258: 25_875.0,
    260: 38.5e3,
    261: 27_925.0,
}
_LOWEST_NR_ARFCN = 120_000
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
    if channel % 1 or not _LOWEST_NR_ARFCN <= channel <= 3_279_165:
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


def from_band(text: str) -> float | None:
    """The middle of a band such as 3, B20 or n78, or the frequency in one such as L1800."""
    if not (match := re.fullmatch(r"[a-z _-]*(\d+)(?:\.0)? ?(?:mhz)?", text.casefold())):
        return None
    if (band := int(match[1])) in _LTE_BANDS:
        return _LTE_BANDS[band][0] + _LTE_BANDS[band][2] / 2
    return _NR_BANDS.get(band) or (float(band) if _is_cellular(band) else None)


def from_frequency(value: float) -> float | None:
    """A frequency with no unit, if only one unit puts it in a band. 1, 2 or 3 count carriers."""
    readings = [value * scale for scale in (1e3, 1, 1e-3, 1e-6) if _is_cellular(value * scale)]
    return readings[0] if len(readings) == 1 and not (value < 24 and value % 1 == 0) else None


def _is_cellular(mhz: float) -> bool:
    return any(low <= mhz <= high for low, high in _CELLULAR_MHZ)
