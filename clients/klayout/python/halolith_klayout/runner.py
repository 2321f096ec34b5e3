"""Running errands one after another, with a bar and a log."""

from pathlib import Path
from typing import Callable, List, Optional

import pya

from halolith_klayout.command import Command
from halolith_klayout.work import Errand

_POLL_MS = 100
_PASSED_STYLE, _FAILED_STYLE = (f"font-weight: bold; color: {colour}" for colour in ("#1b6e2d", "#b3261e"))


class ErrandRunner:
    def __init__(
        self, folder: Path, bar: pya.QProgressBar, log: pya.QPlainTextEdit, on_busy: Callable[[bool], None]
    ) -> None:
        self._folder, self._bar, self._log, self._on_busy = folder, bar, log, on_busy
        self._program, self._cancelled = "", False
        self._errands: List[Errand] = []
        self.command: Optional[Command] = None
        """The one that runs, or that ran last."""
        self.verdict = pya.QLabel()
        """On the mask that was checked last."""
        self.verdict.wordWrap = True
        self._timer = pya.QTimer(bar)
        self._timer.interval, self._timer.timeout = _POLL_MS, self._poll

    @property
    def busy(self) -> bool:
        return bool(self._errands)

    def start(self, program: str, errands: List[Errand]) -> None:
        self._program, self._errands, self._cancelled = program, errands, False
        self._log.clear()
        self.verdict.clear()
        self._on_busy(True)
        self._next()

    def cancel(self) -> None:
        if self.busy and self.command:
            self._cancelled = True
            self.command.cancel()

    def _next(self) -> None:
        if not self._errands:
            return self._end("Done, but the mask FAILED" if self.verdict.text.startswith("FAILED") else "Done")
        try:
            self.command = Command(self._program, self._errands[0].arguments, self._folder)
        except OSError as error:
            self._log.appendPlainText(
                f"Cannot run {self._program}: {error.strerror}. Give its full path under Command."
            )
            return self._end("Failed")
        self._show(self._errands[0].title, 0, 1)
        return self._timer.start()

    def _poll(self) -> None:
        assert self.command
        command, errand = self.command, self._errands[0]
        if command.status is None:
            step, done, total = command.progress or ("starting", 0, 1)
            return self._show(f"{errand.title}: {step} %p%", done, total)
        self._timer.stop()
        if self._cancelled:
            return self._end("Cancelled")
        text, verdict = (
            (command.output * (errand.arguments[0] in ("evaluate", "tapeout")) + command.remarks).rstrip(),
            command.verdict,
        )
        if text:
            self._log.appendPlainText(text)
        if verdict:
            self.verdict.text = verdict
            self.verdict.styleSheet = _PASSED_STYLE if verdict.startswith("PASSED") else _FAILED_STYLE
        if command.status:
            return self._end("Failed")
        try:
            errand.then()
        except RuntimeError as error:  # the layout's window may have been closed
            self._log.appendPlainText(f"Cannot show the result: {error}")
            return self._end("Failed")
        del self._errands[0]
        return self._next()

    def _end(self, word: str) -> None:
        self._errands = []
        self._show(word, word.startswith("Done"), 1)
        self._on_busy(False)

    def _show(self, text: str, done: int, total: int) -> None:
        self._bar.format, self._bar.maximum, self._bar.value = text, total, int(done)
