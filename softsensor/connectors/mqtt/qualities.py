"""What a source's quality codes mean."""

from typing import Any

from softsensor.config.mqtt import MqttSource
from softsensor.connectors.mqtt.fields import ABSENT
from softsensor.samples import Quality
from softsensor.source_quality import code_in, of_code, of_word


def quality_of(raw: Any, source: MqttSource, *, lab: bool) -> Quality:
    """From a JSON field."""
    if not source.quality:
        return Quality.GOOD
    return usual(raw, lab=lab) if (quality := mapped(raw, source)) is None else quality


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


def usual(raw: Any, *, lab: bool) -> Quality:
    """From a word, true or false, or a code. What is not understood is bad."""
    if raw is ABSENT or raw is None:
        return Quality.GOOD
    text = spelling(raw) if isinstance(raw, str | int | float) else ""
    quality = of_word(text, lab=lab) if (code := code_in(text)) is None else of_code(code, lab=lab)
    return Quality.BAD if quality is None else quality
