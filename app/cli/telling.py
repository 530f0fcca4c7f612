"""What a command says about each file, and about a batch at its end."""

import collections
import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from app.cli.batch import Item
from app.cli.recipes import Treatments
from app.cli.terminal import complain, errors, printable
from recon.client import ReconError

_TALLY = {
    "succeeded": "done",
    "skipped": "done earlier",
    "ignored": "passed over",
    "failed": "failed",
}
_OTHER_SETTINGS = {
    "code": "other_settings",
    "message": "This result was made with other settings. Add --overwrite to make it again.",
}


class Teller:
    """`exit_code` is that of the command so far."""

    def __init__(self, as_json: bool, is_batch: bool) -> None:
        self._as_json, self._is_batch = as_json, is_batch
        self._tally, self._treatments = collections.Counter[str](), Treatments()
        self._stale = self.exit_code = 0

    def failed(self, item: Item, error: ReconError | OSError) -> None:
        self._tally["failed"] += 1
        code = complain(error, item.source if self._is_batch else None, as_json=self._as_json)
        self.exit_code = 1 if self._is_batch else code

    def ignored(self, item: Item) -> None:
        line = f"{item.source}: passed over, since it holds no data that recon reads"
        self._say(item, {"status": "ignored", "saved": None}, line)

    def skipped(self, item: Item, is_stale: bool) -> None:
        self._stale += is_stale
        record = {"status": "skipped"} | ({"warnings": [_OTHER_SETTINGS]} if is_stale else {})
        self._say(item, record, f"{item.target}: skipped, since it exists")

    def saved(self, item: Item, record: Mapping[str, Any]) -> None:
        self._treatments.add(record)
        report = record["report"]
        lines = [f"{item.target}: {report['iterations']} iterations in {report['seconds']:.2g} s"]
        if report.get("reason"):
            lines.append(f"  {report['reason']}")
        elif chosen := report["chosen"].items():
            lines.append("  chosen: " + " ".join(f"{name}={_brief(own)}" for name, own in chosen))
        if noise := report["metrics"].get("noise"):
            lines.append(f"  noise: {noise}")
        self._say(item, record, *lines)
        is_photograph = Path(item.source or "").suffix.lower() in (".jpg", ".jpeg")
        is_surprise = is_photograph and item.target.suffix == ".tif" and not report.get("reason")
        if is_surprise and not self._as_json:
            errors.print("  This TIFF has floating-point values. For a picture, add --format jpg.")

    def sum_up(self, count: int, had_recipe: bool) -> None:
        counts = [f"{self._tally[key]} {own}" for key, own in _TALLY.items() if self._tally[key]]
        if self._stale:
            errors.print(f"{self._stale} earlier result(s) have other settings.", style="yellow")
        if not had_recipe and (difference := self._treatments.difference()):
            errors.print(printable(difference), style="yellow")
        summary = f"{count} file(s): {', '.join(counts) or 'nothing to do'}."
        print(summary, file=sys.stderr if self._as_json else sys.stdout)

    def _say(self, item: Item, record: Mapping[str, Any], *lines: str) -> None:
        self._tally[record["status"]] += 1
        if self._as_json:
            places = {"source": item.source, "saved": record.get("saved", str(item.target))}
            print(json.dumps({**record, **places}), flush=True)
            return
        print(*map(printable, lines), sep="\n", flush=True)
        for warning in record.get("warnings", ()):
            errors.print(printable(f"  warning: {warning['message']}"), style="yellow")


def _brief(value: Any) -> str:
    if isinstance(value, list):
        is_long = len(value) > 6 or any(isinstance(member, list) for member in value)
        return "[...]" if is_long else f"[{','.join(map(_brief, value))}]"
    if isinstance(value, dict):
        text = json.dumps(value, separators=(",", ":"))
        return text if len(text) < 200 else "{...}"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
