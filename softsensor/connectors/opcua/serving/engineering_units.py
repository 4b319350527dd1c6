"""Units as OPC UA describes them (Part 8, EUInformation)."""

from asyncua import ua

UNECE = "http://www.opcfoundation.org/UA/units/un/cefact"
NO_CODE = -1

# Common codes of UNECE Recommendation 20.
_CODES = {
    "%": "P1",
    "K": "KEL",
    "degC": "CEL",
    "bar": "BAR",
    "Pa": "PAL",
    "g": "GRM",
    "kg": "KGM",
    "L": "LTR",
    "mol": "C34",
    "g/L": "GL",
    "mg/L": "M1",
    "kg/m3": "KMQ",
    "mol/L": "C38",
    "mol/m3": "C36",
    "kg/h": "E93",
    "L/h": "E32",
    "W": "WTT",
    "kW": "KWT",
}


def engineering_units(symbol: str) -> ua.EUInformation:
    """Every unit gets its text, and a common one also its id: the letters of its code, as bytes."""
    code = _CODES.get(symbol.replace("^", ""))
    unit_id = int.from_bytes(code.encode()) if code else NO_CODE
    return ua.EUInformation(UNECE, unit_id, ua.LocalizedText(symbol), ua.LocalizedText(symbol))
