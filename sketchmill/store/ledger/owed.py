"""A file is owed while a store has seen it but could not count all of it."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import mmh3

from sketchmill.errors import NAMES_AS_FLAGS, counted, param
from sketchmill.input.request import ScanRequest
from sketchmill.storage.listing import InputFile
from sketchmill.store.ledger.examination import ExaminedFile
from sketchmill.store.ledger.ledger import Ledger, OwedFile

# A smaller file is tried in every run, and a larger one once a day while nothing else changes.
_ALWAYS_TRIED_BYTES = 1 << 20
_MAX_SHOWN_FILES = 10


class OwedFiles:
    """OwedFiles decide which owed files a run tries again, and record what it leaves owed."""

    def __init__(self, ledger: Ledger, settings: tuple[ScanRequest, float], now: float) -> None:
        request, max_rejected = settings
        self._before, self._anonymizes = ledger.owed(), request.options.anonymize
        wants_rejects = request.rejects is not None
        # A later run inherits the zone of the first, which does not change how a file is read.
        options = replace(request.options, is_timezone_given=True)
        self._settings = options, request.specs, wants_rejects, max_rejected, now // 86400

    def repeated(self, file: InputFile) -> OwedFile | None:
        """Return the entry of a large file whose attempt would only fail in the same way."""
        owed = self._before.get(file.location)
        return owed if owed and owed.attempt and owed.attempt == self._attempt(file) else None

    def record(
        self, ledger: Ledger, listed: Sequence[InputFile], examined: Mapping[str, ExaminedFile]
    ) -> tuple[list[OwedFile], list[str]]:
        """Update a ledger. Return the owed files of the input, and warnings about lost ones."""
        owed: list[OwedFile] = []
        for file in listed:
            entry = self.repeated(file)
            if file.location in examined and (problem := examined[file.location].problem):
                kind, reason, head_digest = problem
                if self._anonymizes:  # A reason may quote the file, and the ledger keeps it.
                    from sketchmill.input.personal_values import masked_text

                    reason = masked_text(reason)
                attempt = "" if kind in ("rewritten", "unreadable") else self._attempt(file)
                attempt = str(head_digest) if head_digest else attempt
                entry = OwedFile(
                    file.name, file.location, ledger.source_name, kind, reason, attempt
                )
            if not file.is_temporary and (entry or file.location in self._before):
                ledger.put_owed(file.location, entry)
            owed += filter(None, [entry])
        locations = {file.location for file in listed}
        folders = {os.path.dirname(file.location) for file in listed if not file.named}
        archives = {file.archive.location for file in listed if file.archive}
        # Rotation gives an owed file another name, under which it fails for the same reason.
        moved = {each.reason for each in owed}
        warnings = []
        for location, each in self._before.items():
            is_gone = "://" not in location and not _exists(location)
            if location in locations:
                continue
            if any(f"{location}/".startswith(f"{archive}/") for archive in archives):
                ledger.put_owed(location, None)  # The restored archive is listed by its members.
            elif is_gone or os.path.dirname(location) in folders:
                ledger.put_owed(location, None)
                if each.is_failure and each.reason not in moved:
                    warnings.append(
                        f"{each.name} was held back and has left the input, so it is no longer "
                        "owed. It is read if it returns."
                    )
        return owed, warnings

    def _attempt(self, file: InputFile) -> str:
        # The fault of an archive decides about its members, so they are all tried together.
        if file.size <= _ALWAYS_TRIED_BYTES or file.member is not None:
            return ""
        return mmh3.mmh3_x64_128_digest(
            ascii((file.size, file.stamp, self._settings)).encode()
        ).hex()


def owed_warnings(owed: Sequence[OwedFile]) -> Iterator[str]:
    """Yield a warning for each owed file, but for skipped ones, which the scan's warnings name."""
    remedies = {
        "damaged": "restore it",
        "unreadable": "fix the file or its permissions",
        "rejected": f"give its format, raise {param('max_rejected')}",
        "rewritten": (
            f"run once with {param('rewritten', 'skip')} to count only what is added from now on, "
            f"or with {param('rewritten', 'count')} if all its lines are new"
        ),
        "cut short": "complete it",
    }
    shown = [each for each in owed if each.kind in remedies]
    for each in shown[:_MAX_SHOWN_FILES]:
        state = {"rewritten": " was rewritten", "rejected": ""}.get(each.kind, f" is {each.kind}")
        yield (
            f"Held back: {each.name}{state}: {each.reason}. What was not counted stays owed; "
            f"{remedies[each.kind]}, or leave it out with {param('exclude')}."
        )
    if more := len(shown[_MAX_SHOWN_FILES:]):
        full_list = param("json") if NAMES_AS_FLAGS.get() else "the result's `input`"
        yield f"Held back: {counted(more, 'more file')}; {full_list} lists them."


def _exists(location: str) -> bool:
    """Tell whether a local file exists, or the archive of which it is a member."""
    while not os.path.exists(location):
        if os.path.isdir(location := os.path.dirname(location)):
            return False
    return True
