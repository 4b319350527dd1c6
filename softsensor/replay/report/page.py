"""One HTML file that holds its own style, scripts and data."""

import base64
import hashlib
from pathlib import Path
from typing import Any

from softsensor.charts.rendering import SCRIPTS, STATIC, templates
from softsensor.targets import replacing

_HERE = Path(__file__).parent


def write_page(target: Path, template: str, **context: Any) -> None:
    """Raises InputError."""
    scripts = [path.read_text("utf-8") for path in (*(STATIC / name for name in SCRIPTS), _HERE / "report.js")]
    hashes = [base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts]
    style = (STATIC / "style.css").read_text("utf-8")
    html = templates(_HERE).get_template(template).render(style=style, scripts=scripts, hashes=hashes, **context)
    with replacing(target) as partial:
        partial.write_bytes(html.encode(errors="replace"))  # a file's name in a note need not be valid Unicode
