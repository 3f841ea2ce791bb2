"""Lengths of time as people write them."""

import re

_UNITS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_NUMBER = r"\d+(?:\.\d+)?"
_PART = rf"({_NUMBER})(d(?:ays?)?|h(?:ours?|rs?)?|m(?:in(?:ute)?s?)?|s(?:ec(?:ond)?s?)?)"


def seconds_in(written: str) -> float:
    """From `90`, `45m`, `1h30m`, `8 hours`, or SLURM's `HH:MM:SS` and `D-HH:MM:SS`. Anything else is 0."""
    text = written.lower().replace(" ", "")
    if re.fullmatch(_NUMBER, text):
        return float(text)
    if clock := re.fullmatch(r"(?:(?P<d>\d+)-)?(?P<h>\d+):(?P<m>\d\d):(?P<s>\d\d)", text):
        return sum(float(clock[name] or 0) * unit for name, unit in _UNITS.items())
    parts = re.findall(_PART, text) if re.fullmatch(f"(?:{_PART})+", text) else []
    return sum(float(amount) * _UNITS[unit[0]] for amount, unit in parts)
