"""Runs inside KLayout, and does what a user would. `folder` and `server` come from its -rd flags."""

import json
import os
import sys
import time
import traceback
from pathlib import Path

import pya

folder, server = Path(globals()["folder"]), globals()["server"]
application, window, seen = pya.Application.instance(), pya.MainWindow.instance(), {}
view = window.current_view()


def wait(until):
    give_up = time.monotonic() + 200
    while not until() and time.monotonic() < give_up:
        application.process_events()
        time.sleep(0.02)


def press(dialog, button, name=None):
    dialog.buttons[button].click()
    wait(lambda: not dialog.runner.busy)
    seen[name or button] = {
        "bar": dialog.bar.format,
        "verdict": dialog.runner.verdict.text,
        "log": dialog.log.toPlainText(),
        "layers": [layer.name for layer in view.each_layer() if layer.name],
        "hotspots": [len(dialog.overlay.markers) if dialog.overlay else 0, view.num_rdbs()],
    }


def main():
    application.set_config("halolith-server", server)
    window.resize(1500, 800)
    view.max_hier()
    application.process_events()
    menu = window.menu()
    (entry,) = (menu.action(path) for path in menu.items("tools_menu") if menu.action(path).title == "Halolith...")
    entry.trigger()
    dialog = sys.modules["halolith_klayout.dialog"].show()
    wait(lambda: not dialog.runner.busy)
    seen["nodes"] = [dialog.node.itemText(index) for index in range(dialog.node.count)]
    dialog.node.currentText = "no-such-node"
    press(dialog, "Check", "bad node")
    dialog.node.currentText = "arf-dry"
    press(dialog, "Check")

    dialog.buttons["Correct"].click()
    wait(lambda: time.sleep(0.5) or True)
    press(dialog, "Cancel")

    dialog.model.currentText, dialog.region.text = "edge-opc", "-1,-1,3.5,3"
    press(dialog, "Correct")
    dialog.save(folder / "saved.oas")
    dialog.move(860, 10)
    view.zoom_box(pya.DBox(-0.2, -0.2, 6.1, 2.8))
    started = time.monotonic()
    wait(lambda: time.monotonic() > started + 0.7)
    pya.QGuiApplication.primaryScreen().grabWindow(0).save(str(folder / "screen.png"))

    drawn = view.cellview(0).layout().layer(1, 0)
    view.cellview(0).cell.shapes(drawn).insert(pya.DBox(0.3, -0.6, 1.2, -0.46))
    press(dialog, "Mend")
    dialog.save(folder / "mended.oas")
    dialog.typed["layer"].text, dialog.checked_mask.currentText = "1/0 & 7/7", "as drawn"
    press(dialog, "Check", "empty expression")
    (folder / "set.toml").write_text('[masks.m1]\ntarget = "1/0"\nnode = "arf-dry"\nmodel = "edge-opc"')
    dialog.typed["layer"].text, dialog.typed["deck"].text = "", str(folder / "set.toml")
    press(dialog, "Tape out")
    dialog.checked_mask.currentText = "the last corrected"

    press(dialog, "Clear")
    seen["layouts"] = [len(view.cellview(index).layout().layer_indexes()) for index in range(view.cellviews())]
    seen["button heights"] = [button.height for button in dialog.buttons.values()]
    cell, waiver = view.cellview(0).cell, view.cellview(0).layout().layer(99, 0)
    cell.shapes(waiver).insert(cell.bbox().enlarged(1000, 1000))
    dialog.refresh()
    dialog.layers.item(0).setSelected(True)
    dialog.waived.currentText = "99/0"
    press(dialog, "Check", "waived")
    dialog.command.text = "no-such-command"
    press(dialog, "Check", "bad command")
    (folder / "seen.json").write_text(json.dumps(seen))


try:
    main()
except BaseException:  # KLayout would show it in a box, and wait
    traceback.print_exc(file=sys.__stderr__)
    os._exit(1)
application.exit(0)
