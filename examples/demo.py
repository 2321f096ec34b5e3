"""Corrects a small layout, prints the figures, and leaves a mask, a picture and a report in a folder."""

import sys
from pathlib import Path

import halolith
from halolith.cli.output import print_table
from halolith.report.page import before_and_after

LAYOUT = Path(__file__).with_name("latch.glp")


def main(folder: Path) -> bool:
    folder.mkdir(parents=True, exist_ok=True)
    options = halolith.Options(node=LAYOUT.with_name("dry-arf.toml"))
    print(f"correcting {LAYOUT.name} for {LAYOUT.with_name('dry-arf.toml').name}")
    with halolith.Client() as client:
        result = client.optimize(LAYOUT, folder / "mask.gds", options)
        evaluation = client.evaluate(LAYOUT, result, options)
        print_table(("", "uncorrected", "corrected"), evaluation.rows())
        print(result.verdict)
        (folder / "demo.png").write_bytes(before_and_after(client, LAYOUT, result, options, evaluation))
        client.report(folder / "report.html", LAYOUT, result, options, evaluation)
    print(f"wrote mask.gds, demo.png and report.html in {folder}")
    return result.verdict.passed


if __name__ == "__main__":
    sys.exit(0 if main(Path(sys.argv[1])) else 3)
