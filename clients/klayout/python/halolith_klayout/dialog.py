"""The window in which to choose layers, a region and a node."""

import json
import shutil
import tempfile
from functools import lru_cache, partial
from pathlib import Path
from typing import Callable, List, Optional, Tuple

import pya

from halolith_klayout.overlay import Overlay, is_ours
from halolith_klayout.runner import ErrandRunner
from halolith_klayout.work import CHOSEN, MASK, WAIVED, Errand, Flags, checking, correcting, taping_out, write_copy

_AS_DRAWN, _CORRECTED = "as drawn", "the last corrected"
_TYPED = {  # by the flag that each is for
    "layer": ("Expression", "in place of the layers, as grow(1/0, 3000) - 1/0"),
    "as-drawn": ("Leave as drawn", "a layer or an expression"),
    "supplied": ("Supplied there", "empty for the drawing"),
    "epe-limit-in": ("EPE limits", "as 66/20 & 65/20=10; 67/44=8"),
    "within": ("Mend within", "empty for what has been edited, or else what fails"),
    "deck": ("Deck", "a .toml file, for Tape out"),
}
_REMEMBERED = {"node": "45nm", "model": "multiscale-ilt", "server": "", "command": "halolith"}


class Dialog(pya.QDialog):
    def __init__(self, parent: pya.QWidget) -> None:
        super().__init__(parent)
        self.windowTitle = "Halolith"
        self._scratch = tempfile.TemporaryDirectory(prefix="halolith-")
        self._folder = Path(self._scratch.name)
        self.corrected = self._folder / "mask.oas"
        self._corrected_for = self._folder / "corrected.oas"
        self.overlay: Optional[Overlay] = None
        self._indexes: List[int] = []

        self.layers, self.region, self.checked_mask = pya.QListWidget(), pya.QLineEdit(), pya.QComboBox()
        self.layers.selectionMode, self.layers.maximumHeight = pya.QAbstractItemView.ExtendedSelection, 90
        self.region.placeholderText = "X0,Y0,X1,Y1 in µm; empty for the whole cell"
        self.typed = {name: pya.QLineEdit() for name in _TYPED}
        for name, (_, hint) in _TYPED.items():
            self.typed[name].placeholderText = hint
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

        actions = {"Correct": self.correct, "Check": self.check, "Mend": self.mend, "Tape out": self.tape_out}
        actions.update({"Save mask...": self._ask_to_save, "Clear": self.clear})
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

    def correct(self, *base: str) -> None:
        target = self._target()
        if target:
            assert self.overlay
            flags = self._flags()
            flags.correcting.extend(base)
            self.checked_mask.currentText = _CORRECTED
            self._run(correcting(target, self.corrected, flags, self.overlay, partial(self._remember, target)))

    def mend(self) -> None:
        """Mend the mask to check: within an area, where the layout has been edited since, or else where it fails."""
        target = self._has_mask() and self._target()
        if target:
            mask, layer = self._mask(target)
            if self.checked_mask.currentText == _AS_DRAWN:
                self.log.plainText = "The drawing is no mask to mend: press Correct, or choose another mask."
                return
            base = [f"--base-mask={shutil.copyfile(mask, self._folder / 'base.oas')}", *self._typed("within")]
            if len(base) == 1 and layer == MASK and self._corrected_for.read_bytes() != target.read_bytes():
                base.append(f"--base-layout={self._corrected_for}")
            self.correct(*base)

    def check(self) -> None:
        target = self._has_mask() and self._target()
        if target:
            assert self.overlay
            mask, layer = self._mask(target)
            if mask == self.corrected:
                self.overlay.show_mask(mask)
            self._run(checking(target, mask, layer, self._flags(), self.overlay))

    def tape_out(self) -> None:
        deck = self.typed["deck"].text.strip()
        if not deck:
            self.log.plainText = "Give the path of a deck."
            return
        layout = self._target(needs_layers=False)
        if layout:
            assert self.overlay
            region = [flag for flag in self._flags().imaging if flag.startswith("--region")]
            self._run(taping_out(layout, Path(deck).expanduser(), region, self.overlay))

    def use_the_view(self) -> None:
        view = pya.LayoutView.current()
        if view:
            box = view.box()
            self.region.text = ",".join(f"{um:.3f}" for um in (box.left, box.bottom, box.right, box.top))

    def clear(self) -> None:
        if self.overlay and not self.overlay.view._destroyed():
            self.overlay.clear()

    def save(self, path: Path) -> None:
        try:
            shutil.copyfile(self.corrected, path.with_name(f".{path.name}.partial")).replace(path)
        except OSError as error:
            self.log.appendPlainText(f"Cannot write {path}: {error.strerror}")

    def _ask_to_save(self) -> None:
        name = pya.QFileDialog.getSaveFileName(self, "Save the mask", "mask.oas", "OASIS (*.oas)")
        if name:
            self.save(Path(name))

    def _target(self, needs_layers: bool = True) -> Optional[Path]:
        layers = [self._indexes[self.layers.row(item)] for item in self.layers.selectedItems()]
        if not (self._cellview and self._cellview.is_valid()):
            self.log.plainText = "Open a layout, and then choose Tools > Halolith again."
        elif needs_layers and not (layers or self._typed("layer")):
            self.log.plainText = "Choose one or more layers, or type an expression."
        else:
            self.clear()
            self.overlay = Overlay(self._cellview.view())
            waived = [self._indexes[self.waived.currentIndex - 1]] if self.waived.currentIndex > 0 else []
            return write_copy(self._cellview.cell, self._folder / "layout.oas", layers, waived)
        return None

    def _has_mask(self) -> bool:
        lacking = self.checked_mask.currentText == _CORRECTED and not self.corrected.exists()
        if lacking:
            self.log.plainText = "Nothing has been corrected yet: press Correct, or choose another mask."
        return not lacking

    def _mask(self, target: Path) -> Tuple[Path, str]:
        """The file and the layer of the mask to check."""
        assert self._cellview
        if self.checked_mask.currentText == _CORRECTED:
            return self.corrected, MASK
        if self.checked_mask.currentText == _AS_DRAWN:
            return target, self.typed["layer"].text.strip() or CHOSEN
        layer = self._indexes[self.checked_mask.currentIndex - 2]
        return write_copy(self._cellview.cell, self._folder / "given.oas", [layer], whole=False), CHOSEN

    def _remember(self, target: Path) -> None:
        shutil.copyfile(target, self._corrected_for)

    def _typed(self, *names: str) -> List[str]:
        return [f"--{name}={self.typed[name].text.strip()}" for name in names if self.typed[name].text.strip()]

    def _flags(self) -> Flags:
        given = {"node": self.node.currentText, "region": self.region.text}
        judging = [*(self._typed("layer") or [f"--layer={CHOSEN}"]), *self._typed("epe-limit-in")]
        return Flags(
            [f"--{name}={text.strip()}" for name, text in given.items() if text.strip()],
            judging + [f"--waive={WAIVED}"] * (self.waived.currentIndex > 0),
            [f"--model={self.model.currentText}", *self._typed("as-drawn", "supplied")],
        )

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
        form.addRow(_TYPED["layer"][0], self.typed["layer"])
        form.addRow("Region", self._row(self.region, from_view))
        form.addRow("Node", self.node)
        form.addRow("Correct with", self.model)
        form.addRow("Mask to check", self.checked_mask)
        form.addRow("Waive", self.waived)
        for name in list(_TYPED)[1:]:
            form.addRow(_TYPED[name][0], self.typed[name])
        form.addRow("Server", self.server)
        form.addRow("Command", self.command)
        for part in (self._row(*actions), self.bar, self.runner.verdict, self.log):
            form.addRow(part)
        self.resize(640, 780)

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
