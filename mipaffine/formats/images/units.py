"""Units of length and time, as files spell them."""

from mipaffine.errors import FormatError

_PREFIXES = {
    "": 1.0,
    "kilo": 1e3,
    "deci": 0.1,
    "centi": 0.01,
    "milli": 1e-3,
    "micro": 1e-6,
    "nano": 1e-9,
    "pico": 1e-12,
}
MILLIMETRES = {f"{prefix}{word}": 1e3 * factor for prefix, factor in _PREFIXES.items() for word in ("meter", "metre")}
MILLIMETRES |= {"m": 1e3, "km": 1e6, "cm": 10.0, "mm": 1.0, "nm": 1e-6, "pm": 1e-9, "angstrom": 1e-7}
MILLIMETRES |= dict.fromkeys(("um", "\u00b5m", "\u03bcm", "micron"), 1e-3)
MILLIMETRES |= {"inch": 25.4, "inches": 25.4, "mil": 0.0254, "foot": 304.8, "yard": 914.4, "mile": 1609344.0}
SECONDS = {f"{prefix}second": factor for prefix, factor in _PREFIXES.items()}
SECONDS |= {"minute": 60.0, "min": 60.0, "hour": 3600.0, "h": 3600.0, "day": 86400.0}
SECONDS |= {"s": 1.0, "sec": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "usec": 1e-6, "ns": 1e-9}


def known_factor(unit: str, table: dict[str, float]) -> float | None:
    word = unit.strip().lower()
    return table.get(word) or table.get(word.removesuffix("s")) if word else 1.0


def factor_of(unit: str | None, table: dict[str, float], field: str) -> float:
    """1 for no unit. `field` names the file and the place in it."""
    if (factor := known_factor(unit or "", table)) is None:
        usual = "millimeter or micrometer" if table is MILLIMETRES else "second or millisecond"
        raise FormatError(f"{field} is in the unknown unit {(unit or '')[:40]!r}. Use one such as {usual}.")
    return factor


def nifti_unit(millimetres: float) -> str:
    """The one that suits an image whose own unit is so many millimetres."""
    return "micron" if millimetres < 0.005 else "mm"
