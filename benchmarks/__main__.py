import sys
import tempfile
from pathlib import Path

from benchmarks import (
    batches,
    blocks,
    bounds,
    chips,
    clips,
    devices,
    dies,
    exposures,
    moved,
    optics,
    overlap,
    pictures,
    process,
    sets,
    speed,
    thick,
    verdicts,
)
from benchmarks.bench import Bench, print_table

TABLES = {
    "edges": clips.edges,
    "iccad": clips.iccad,
    "models": clips.models,
    "layers": chips.layers,
    "regions": chips.regions,
    "agreement": verdicts.agreement,
    "harms": verdicts.harms,
    "variations": chips.variations,
    "tones": process.tones,
    "vector": process.vector,
    "calibration": process.calibration,
    "gauges": process.gauges,
    "pictures": pictures.pictures,
    "micrographs": pictures.micrographs,
    "taper": optics.taper,
    "gratings": thick.gratings,
    "thick": thick.thick,
    "bias": thick.bias,
    "setup": thick.setup,
    "seams": chips.seams,
    "commercial": moved.commercial,
    "rings": moved.rings,
    "contacts": moved.contacts,
    "tapeout": sets.tapeout,
    "cover": sets.cover,
    "edit": sets.edit,
    "sources": exposures.sources,
    "colouring": exposures.colouring,
    "exposures": exposures.exposures,
    "simulator": exposures.simulator,
    "speed": speed.speed,
    "latency": speed.latency,
    "bounds": bounds.bounds,
    "operations": devices.operations,
    "block": blocks.block,
    "overlap": overlap.overlap,
    "serial": blocks.serial,
    "shards": batches.shards,
    "traffic": batches.traffic,
    "repeats": blocks.repeats,
    "plans": dies.plans,
    "copies": dies.copies,
    "smooth": dies.smooth,
    "qubit": dies.qubit,
    "photonic": dies.photonic,
    "sram": blocks.sram,
    "scaling": blocks.scaling,
}


def main(names: list[str]) -> None:
    if unknown := set(names) - TABLES.keys():
        sys.exit(f"there is no table {', '.join(unknown)}: choose from {', '.join(TABLES)}")
    with tempfile.TemporaryDirectory(prefix="halolith-") as folder:
        bench = Bench(Path(folder))
        for name in names or TABLES:
            print_table(name, TABLES[name](bench))


main(sys.argv[1:])
