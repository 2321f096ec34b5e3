"""Calibration: fitting a process node's parameters to prints, gauges or an anchor."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from halolith.contract.moves import Floats
from halolith.contract.wire import LONGEST_EUV_NM
from halolith.errors import require
from halolith.v1 import analysis_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.metrology.calibration.anchor import anchored_threshold
from halolith_services.metrology.calibration.emulator import Emulator
from halolith_services.metrology.calibration.fitting import Fit, Fitter
from halolith_services.metrology.calibration.measurements import Measurements, of_gauges
from halolith_services.metrology.calibration.parameters import (
    BIASES,
    BLUR,
    ETCH,
    FOCUS,
    THRESHOLD,
    TRANSMISSION,
    Parameter,
    chosen_keys,
    parameters_of,
    value_in,
    with_values,
)
from halolith_services.metrology.calibration.prints import of_print
from halolith_services.metrology.probe import Probe
from halolith_services.process.messages import chosen_node, node_message
from halolith_services.process.node import ProcessNodeConfig
from halolith_services.tiling.layouts.library import Library

_RADIUS_RESOLUTIONS = 8
_KERNELS, _EUV_KERNELS = 256, 128  # the error that they leave in nm grows with λ/NA
_BIAS_KERNELS = 384  # a mask bias is told from a threshold only by small differences between pitches
_MOST_PRINT_POINTS = 16_000
_MOST_PRINTS = 1000
_FINE_RESOLUTIONS = 0.002
_APART_RESOLUTIONS = 0.003  # edges of the two orientations that err so differently are worth a word
_POOR_RESOLUTIONS = 0.02  # a mean error beyond this is no fit to trust


def calibrate(request: pb.CalibrateRequest, library: Library, probe: Probe) -> pb.Calibration:
    """The node fitted to the request's prints, gauges or anchor, with the fit's errors, uncertainties and warnings."""
    node = chosen_node(request.node)
    if request.HasField("anchor"):
        return _anchored(request, node, probe)
    keys = chosen_keys(request.fit) or [THRESHOLD, BLUR]
    require(
        not (node.mask.stack and TRANSMISSION in keys),
        "fit",
        f"the mask stack decides what the absorber passes: leave {TRANSMISSION} out of the fit",
    )
    imaged = _closely_imaged(node, keys) if node.extensions or set(keys) - {THRESHOLD, ETCH} else node
    for key in ("optical_radius_nm", "kernel_count"):
        if request.node.HasField("custom") and not request.node.custom.HasField(key):
            node = replace(node, **{key: getattr(imaged, key)})
    known = parameters_of(imaged)
    data, free = _measurements(request, node, library, probe), [known[key] for key in keys]
    count = sum(len(one.weight) for one in data)
    require(
        count >= len(keys), "fit", f"{count} measurements cannot fix {len(keys)} parameters: give more, or fit fewer"
    )
    imaging = replace(probe, compact=BIASES[0] in keys)
    emulators = [Emulator(imaged, keys, one, imaging) for one in data]

    def each_at(fitted: Floats) -> Iterator[tuple[Measurements, Floats]]:
        probe.cancellation.check()
        values = {key: one.start for key, one in known.items()} | dict(zip(keys, fitted.tolist(), strict=True))
        return zip(data, [emulator.errors_nm(values) for emulator in emulators], strict=True)

    def errors_at(fitted: Floats) -> Floats:
        return np.concatenate([one.at_best_place(nm, node.resolution_nm) for one, nm in each_at(fitted)])

    probe.on_progress("fitting", 0, 1)
    patterns = np.concatenate([one.pattern * len(data) + index for index, one in enumerate(data)])
    fit = (fitter := Fitter(free, errors_at, _weights(data), patterns, _FINE_RESOLUTIONS * node.resolution_nm)).fit()
    if any(one.floating for one in data):  # what is left of their moves is then small enough to be linear
        for index, (one, errors_nm) in enumerate(each_at(fit.values)):
            if one.floating:
                data[index] = one.moved(errors_nm, node.resolution_nm)
                emulators[index] = Emulator(imaged, keys, data[index], imaging)
        fit = fitter.fit()
    values = [_fitted(node, *each) for each in zip(free, fit.values, fit.uncertainties, strict=True)]
    kept = ~fit.outliers
    return pb.Calibration(
        node=node_message(with_values(node, {one.key: one.value for one in values})),
        values=values,
        before=_summary(errors_at(np.array([one.start for one in free]))[kept]),
        after=_summary(fit.errors_nm[kept]),
        held_out=None if fit.held_out_nm is None else _summary(fit.held_out_nm[kept]),
        residuals=_residuals(data, fit),
        warnings=[
            *(text for one in data for text in one.warnings),
            *_warnings(node, free, fit),
            *([] if BIASES[0] in keys else _by_orientation(node, data, fit)),
        ],
    )


def _closely_imaged(node: ProcessNodeConfig, keys: Sequence[str]) -> ProcessNodeConfig:
    """The node with a long optical radius and many kernels.

    The fitted values are then the process's own, free of the error of a short radius or few kernels.
    """
    if node.kernel_tables:
        return node
    kernels = _BIAS_KERNELS if BIASES[0] in keys else _KERNELS
    return replace(
        node,
        optical_radius_nm=max(node.optical_radius_nm, float(f"{_RADIUS_RESOLUTIONS * node.resolution_nm:.3g}")),
        kernel_count=max(node.kernel_count, _EUV_KERNELS if node.wavelength_nm < LONGEST_EUV_NM else kernels),
        resist=replace(node.resist, index=node.optics.resist_index),  # an extension, so the zeroth order is exact
    )


def _anchored(request: pb.CalibrateRequest, node: ProcessNodeConfig, probe: Probe) -> pb.Calibration:
    require(not request.prints and not request.gauges, "anchor", "an anchor stands in for data: give one or the other")
    require(
        chosen_keys(request.fit) in ([], [THRESHOLD]), "fit", "an anchor fixes the threshold alone: leave out --fit"
    )
    threshold = round(anchored_threshold(node, request.anchor, probe), 5)
    return pb.Calibration(
        node=node_message(with_values(node, {THRESHOLD: threshold})),
        values=[analysis_pb2.FittedValue(key=THRESHOLD, start=node.resist_threshold, value=threshold)],
    )


def _measurements(
    request: pb.CalibrateRequest, node: ProcessNodeConfig, library: Library, probe: Probe
) -> list[Measurements]:
    require(request.prints or request.gauges, "prints", "there is nothing to fit to: give prints, gauges or an anchor")
    require(len(request.prints) <= _MOST_PRINTS, "prints", f"give at most {_MOST_PRINTS:,} prints")
    data = list[Measurements]()
    for one in request.prints:
        probe.on_progress("reading", len(data), len(request.prints))
        data.append(of_print(one, library, node, _MOST_PRINT_POINTS // len(request.prints), probe.cancellation))
    return data + (
        [of_gauges(request.gauges, library.mask(request.gauge_mask, "gauge_mask"))] if request.gauges else []
    )


def _weights(data: Sequence[Measurements]) -> Floats:
    """The weight of each measurement. Where there are both, all the gauges count as much as all the prints."""
    points = sum(len(one.weight) for one in data if not one.gauges)
    return np.concatenate([one.weight * (points / len(one.weight) if one.gauges and points else 1) for one in data])


def _fitted(node: ProcessNodeConfig, parameter: Parameter, fitted: float, half: float) -> analysis_pb2.FittedValue:
    value, uncertainty = parameter.value(fitted), None
    if math.isfinite(half):
        uncertainty = float(f"{max(abs(parameter.value(fitted + way * half) - value) for way in (-1, 1)):.2g}")
    value = round(value, 3 if "_nm" in parameter.key else 5)
    start = value_in(node, parameter.key)
    return analysis_pb2.FittedValue(key=parameter.key, start=start, value=value, uncertainty=uncertainty)


def _summary(errors_nm: Floats) -> analysis_pb2.FitError:
    return analysis_pb2.FitError(
        count=len(errors_nm), mean_abs_nm=abs(errors_nm).mean(), rms_nm=math.sqrt((errors_nm**2).mean())
    )


def _residuals(data: Sequence[Measurements], fit: Fit) -> Iterator[analysis_pb2.Residual]:
    bounds = np.cumsum([len(one.weight) for one in data])[:-1]
    for one, errors, outliers in zip(
        data, np.split(fit.errors_nm, bounds), np.split(fit.outliers, bounds), strict=True
    ):
        places = one.edges.place.mean(axis=1)
        for gauge, place, error, outlier in zip(one.gauges, places, errors, outliers, strict=False):
            yield analysis_pb2.Residual(
                name=gauge.name,
                x_nm=place.real,
                y_nm=place.imag,
                error_nm=error,
                count=1,
                outliers=int(outlier),
                gauge=gauge,
            )
        if not one.gauges:
            worst = places[abs(errors).argmax()]
            yield analysis_pb2.Residual(
                name=one.name,
                x_nm=worst.real,
                y_nm=worst.imag,
                error_nm=abs(errors).mean(),
                count=len(errors),
                outliers=int(outliers.sum()),
            )


def _warnings(node: ProcessNodeConfig, free: Sequence[Parameter], fit: Fit) -> Iterator[str]:
    for one, other in fit.alike:
        yield f"the data cannot tell {one} from {other}: fit only one, or add other sizes, pitches, doses or foci"
    for parameter, value, half in zip(free, fit.values, fit.uncertainties, strict=True):
        margin = 1e-3 * (parameter.high - parameter.low)
        if not math.isfinite(half):
            yield f"the data do not fix {parameter.key}: leave it out of the fit"
        elif value > parameter.high - margin or (parameter.low and value < parameter.low + margin):
            yield f"{parameter.key} ran into the end of its range: check the starting node, or fit again from this one"
    if fit.rival is not None:
        rival = next(value for one, value in zip(free, fit.rival, strict=True) if one.key == FOCUS)
        yield f"a {FOCUS} of {rival:.3g} fits as well: measure on both sides of focus to tell them apart"
    if (mean_nm := abs(fit.errors_nm).mean()) > _POOR_RESOLUTIONS * node.resolution_nm * (1 + 2 * fit.outliers.mean()):
        yield f"the fit is poor, with a mean error of {mean_nm:.1f} nm: check the tone, the source and the data's scale"
    if fit.held_out_nm is None:
        yield "there are too few prints or patterns to hold any out, so the error on new ones is not known"


def _by_orientation(node: ProcessNodeConfig, data: Sequence[Measurements], fit: Fit) -> Iterator[str]:
    """A warning if upright and level edges are left with errors that differ by far more than their scatter."""
    normal = np.concatenate([one.edges.normal[:, 0] for one in data])
    growth_nm = fit.errors_nm * np.concatenate([one.polarity / one.edges.normal.shape[1] for one in data])
    upright, level = (growth_nm[abs(part) > 0.95] for part in (normal.real, normal.imag))
    if min(len(upright), len(level)) < 3:
        return
    apart_nm = np.median(level) - np.median(upright)
    scatter_nm = math.hypot(
        *(1.86 * np.median(abs(one - np.median(one))) / math.sqrt(len(one)) for one in (upright, level))
    )
    if abs(apart_nm) > max(3 * scatter_nm, _APART_RESOLUTIONS * node.resolution_nm):
        yield (
            f"the errors differ by orientation: horizontal lines print {2 * abs(apart_nm):.2g} nm "
            f"{'narrower' if apart_nm > 0 else 'wider'} than vertical ones, beyond what the node explains. "
            "A thick mask does that: add mask_bias to --fit, which fits mask.bias_nm, or give --mask-stack"
        )
