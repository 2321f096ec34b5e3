"""The window in which to choose layers, a region and a node."""

import json
import shutil
import tempfile
from functools import lru_cache
from pathlib import Path
from typing import Callable, List, Optional

import pya

from halolith_klayout.overlay import Overlay, is_ours
from halolith_klayout.runner import ErrandRunner
from halolith_klayout.work import WAIVING, Errand, checking, correcting, write_layers

_AS_DRAWN, _CORRECTED = "as drawn", "the last corrected"
_REMEMBERED = {"node": "45nm", "model": "multiscale-ilt", "server": "", "command": "halolith"}


class Dialog(pya.QDialog):
    def __init__(self, parent: pya.QWidget) -> None:
        super().__init__(parent)
        self.windowTitle = "Halolith"
        self._scratch = tempfile.TemporaryDirectory(prefix="halolith-")
        self._folder = Path(self._scratch.name)
        self.corrected = self._folder / "mask.oas"
        self.overlay: Optional[Overlay] = None
        self._indexes: List[int] = []

        self.layers, self.region, self.checked_mask = pya.QListWidget(), pya.QLineEdit(), pya.QComboBox()
        self.layers.selectionMode, self.layers.maximumHeight = pya.QAbstractItemView.ExtendedSelection, 90
        self.region.placeholderText = "X0,Y0,X1,Y1 in µm; empty for the whole cell"
        self.waived = pya.QComboBox()
        self.waived.toolTip = "Faults inside this layer's shapes do not fail the mask"
        self.node, self.model = pya.QComboBox(), pya.QComboBox()
        self.server, self.command = pya.QLineEdit(), pya.QLineEdit()
        self.node.editable = self.model.editable = True
        self.node.toolTip = "A built-in node, or a .toml file"
        self.server.placeholderText = "HOST:PORT; empty for this machine"
        self.node.currentText, self.model.currentText, self.server.text, self.command.text = map(_recalled, _REMEMBERED)
        self.bar, self.log = pya.QProgressBar(), pya.QPlainTextEdit()
        self.log.readOnly, self.log.lineWrapMode = True, pya.QPlainTextEdit.NoWrap
        self.log.font = pya.QFont("Monospace", 8)
        self.runner = ErrandRunner(self._folder, self.bar, self.log, self._set_busy)

        actions = {"Correct": self.correct, "Check": self.check, "Save mask...": self._ask_to_save, "Clear": self.clear}
        actions.update({"Cancel": self.runner.cancel, "Use the view": self.use_the_view})
        self.buttons = {text: _button(text, action) for text, action in actions.items()}
        self._lay_out()
        self._set_busy(False)
        self.rejected = self.runner.cancel

    def refresh(self) -> None:
        """Take the layers of the open layout, and the command's nodes and models."""
        if self.runner.busy:
            return
        self.layers.clear()
        self.checked_mask.clear()
        self.waived.clear()
        view = pya.LayoutView.current()
        cellviews = map(view.cellview, (view.active_cellview().index(), *range(view.cellviews()))) if view else ()
        self._cellview = next((one for one in cellviews if one.is_valid() and not is_ours(one)), None)
        layout = self._cellview.layout() if self._cellview else pya.Layout()
        self._indexes = sorted(
            layout.layer_indexes(), key=lambda i: (layout.get_info(i).layer, layout.get_info(i).datatype)
        )
        names = [str(layout.get_info(index)) for index in self._indexes]
        self.layers.addItems(names)
        self.checked_mask.addItems([_AS_DRAWN, _CORRECTED, *names])
        self.waived.addItems(["nothing", *names])
        if len(names) == 1:
            self.layers.item(0).setSelected(True)
        if not self.model.count:
            self._run([self._listing("nodes", self.node), self._listing("models", self.model)])

    def correct(self) -> None:
        target = self._target()
        if target:
            assert self.overlay
            self.checked_mask.currentText = _CORRECTED
            self._run(correcting(target, self.corrected, self.model.currentText, self._flags(), self.overlay))

    def check(self) -> None:
        choice = self.checked_mask.currentText
        if choice == _CORRECTED and not self.corrected.exists():
            self.log.plainText = "Nothing has been corrected yet: press Correct, or choose another mask."
            return
        target = self._target()
        if target:
            assert self.overlay and self._cellview
            mask = target
            if choice == _CORRECTED:
                mask = self.corrected
                self.overlay.show_mask(mask)
            elif choice != _AS_DRAWN:
                layer = self._indexes[self.checked_mask.currentIndex - 2]
                mask = write_layers(self._cellview.cell, [layer], self._folder / "given.oas")
            self._run(checking(target, mask, self._flags(), self.overlay))

    def use_the_view(self) -> None:
        view = pya.LayoutView.current()
        if view:
            box = view.box()
            self.region.text = ",".join(f"{um:.3f}" for um in (box.left, box.bottom, box.right, box.top))

    def clear(self) -> None:
        if self.overlay and not self.overlay.view._destroyed():
            self.overlay.clear()

    def save(self, path: Path) -> None:
        partial = path.with_name(f".{path.name}.partial")
        try:
            shutil.copyfile(self.corrected, partial).replace(path)
        except OSError as error:
            self.log.appendPlainText(f"Cannot write {path}: {error.strerror}")

    def _ask_to_save(self) -> None:
        name = pya.QFileDialog.getSaveFileName(self, "Save the mask", "mask.oas", "OASIS (*.oas)")
        if name:
            self.save(Path(name))

    def _target(self) -> Optional[Path]:
        layers = [self._indexes[self.layers.row(item)] for item in self.layers.selectedItems()]
        if not (self._cellview and self._cellview.is_valid()):
            self.log.plainText = "Open a layout, and then choose Tools > Halolith again."
        elif not layers:
            self.log.plainText = "Choose one or more layers."
        else:
            self.clear()
            self.overlay = Overlay(self._cellview.view())
            waived = [self._indexes[self.waived.currentIndex - 1]] if self.waived.currentIndex > 0 else []
            return write_layers(self._cellview.cell, layers, self._folder / "layout.oas", waived)
        return None

    def _flags(self) -> List[str]:
        given = {"node": self.node.currentText, "region": self.region.text}
        flags = [f"--{name}={text.strip()}" for name, text in given.items() if text.strip()]
        return flags + [WAIVING] * (self.waived.currentIndex > 0)

    def _listing(self, kind: str, choices: pya.QComboBox) -> Errand:
        def fill() -> None:
            assert self.runner.command
            chosen = choices.currentText
            choices.clear()
            choices.addItems([one["name"] for one in json.loads(self.runner.command.output)[kind]])
            choices.currentText = chosen

        return Errand(f"Listing the {kind}", [kind, "--json"], fill)

    def _run(self, errands: List[Errand]) -> None:
        texts = (self.node.currentText, self.model.currentText, self.server.text, self.command.text)
        for name, text in zip(_REMEMBERED, texts):
            pya.Application.instance().set_config(f"halolith-{name}", text)
        server = [f"--server={self.server.text.strip()}"] if self.server.text.strip() else []
        self.runner.start(
            self.command.text, [Errand(one.title, [*one.arguments, *server], one.then) for one in errands]
        )

    def _set_busy(self, busy: bool) -> None:
        for text, button in self.buttons.items():
            button.enabled = busy == (text == "Cancel") and (text != "Save mask..." or self.corrected.exists())

    def _lay_out(self) -> None:
        *actions, from_view = self.buttons.values()
        form = pya.QFormLayout(self)
        form.addRow("Layers", self.layers)
        form.addRow("Region", self._row(self.region, from_view))
        form.addRow("Node", self.node)
        form.addRow("Correct with", self.model)
        form.addRow("Mask to check", self.checked_mask)
        form.addRow("Waive", self.waived)
        form.addRow("Server", self.server)
        form.addRow("Command", self.command)
        for part in (self._row(*actions), self.bar, self.runner.verdict, self.log):
            form.addRow(part)
        self.resize(640, 660)

    def _row(self, *widgets: pya.QWidget) -> pya.QWidget:
        """With a parent, or Python would free it."""
        holder = pya.QWidget(self)
        row = pya.QHBoxLayout(holder)
        row.setContentsMargins(0, 0, 0, 0)
        for widget in widgets:
            row.addWidget(widget)
        return holder


@lru_cache(None)
def _the_dialog() -> Dialog:
    return Dialog(pya.MainWindow.instance())


def show() -> Dialog:
    dialog = _the_dialog()
    dialog.show()
    dialog.refresh()
    return dialog


def _recalled(name: str) -> str:
    return pya.Application.instance().get_config(f"halolith-{name}") or _REMEMBERED[name]


def _button(text: str, action: Callable[[], None]) -> pya.QPushButton:
    button = pya.QPushButton(text)
    button.autoDefault, button.clicked = False, lambda *_: action()
    return button
