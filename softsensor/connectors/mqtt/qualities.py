"""What a source's quality codes mean."""

import re
from typing import Any

from softsensor.config.mqtt import MqttSource
from softsensor.connectors.mqtt.fields import ABSENT
from softsensor.samples import Quality

_WORDS = {"good": Quality.GOOD, "ok": Quality.GOOD, "uncertain": Quality.UNCERTAIN}
_TELEGRAF = re.compile(r"\bstatus((?:good|uncertain|bad)\w*) \(0x[0-9a-f]+\)$")
_LOST_IN_WORDS = re.compile(r"last.?(usable|known)|no.?data|initial.?value")
_DOUBTFUL_IN_WORDS = re.compile(r"clamped|sub.?normal|provisional|initial")

_IGNITION_UNCERTAIN = 0x40000100
_LOST = {*range(68, 72), _IGNITION_UNCERTAIN + 1, _IGNITION_UNCERTAIN + 2}
"""OPC DA's last usable value, and Ignition's last known value and its stand-in until a first one comes."""
_DOUBTFUL = {193, 194, 195, 200, 201}
"""Good by their level, but at a limit (OPC DA), or provisional or initial (Ignition)."""


def quality_of(raw: Any, source: MqttSource) -> Quality:
    """From a JSON field. What is not understood is bad."""
    if not source.quality:
        return Quality.GOOD
    return _usual(raw) if (quality := mapped(raw, source)) is None else quality


def mapped(raw: Any, source: MqttSource) -> Quality | None:
    """By the source's own lists. None where they leave it to the usual meaning."""
    if not (source.good_quality or source.uncertain_quality):
        return None
    code = spelling(raw)
    if code in map(spelling, source.uncertain_quality):
        return Quality.UNCERTAIN
    if source.good_quality is None:
        return None
    return Quality.GOOD if code in map(spelling, source.good_quality) else Quality.BAD


def written(quality: Quality, source: MqttSource) -> Any:
    """What `quality_of` reads as this quality, or as bad if the source has no code for it."""
    codes = {Quality.GOOD: source.good_quality, Quality.UNCERTAIN: source.uncertain_quality}.get(quality)
    return codes[0] if codes else quality.word


def spelling(code: Any) -> str:
    """So that 3, 3.0 and "3" are one code, and true is not 1."""
    if code is ABSENT or code is None:
        return ""
    return str(int(code) if isinstance(code, float) and code.is_integer() else code).strip().lower()


def _usual(raw: Any) -> Quality:
    """Words, true or false, or an OPC DA code."""
    if raw is ABSENT or raw is None or raw is True:
        return Quality.GOOD
    if isinstance(raw, str):
        word = raw.strip().lower()
        if sentence := _TELEGRAF.search(word[-100:]):
            word = sentence[1]
        if not (word.isdecimal() and len(word) <= 3):
            return _of_word(word)
        raw = int(word)
    return of_code(raw)


def of_code(code: Any) -> Quality:
    """From a code of OPC DA, Sparkplug or Ignition, which agree where they overlap."""
    if not isinstance(code, int | float) or code in _LOST:
        return Quality.BAD
    if code in _DOUBTFUL or 64 <= code < 128 or _IGNITION_UNCERTAIN <= code < _IGNITION_UNCERTAIN + 256:
        return Quality.UNCERTAIN
    return Quality.GOOD if 192 <= code < 256 else Quality.BAD


def _of_word(word: str) -> Quality:
    if _LOST_IN_WORDS.search(word[:100]):
        return Quality.BAD
    level = next((quality for start, quality in _WORDS.items() if word.startswith(start)), Quality.BAD)
    return max(level, Quality.UNCERTAIN) if _DOUBTFUL_IN_WORDS.search(word[:100]) else level
