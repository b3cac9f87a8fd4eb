# SPDX-License-Identifier: GPL-3.0-or-later
"""A hybrid mmWave MIMO receiver: from a capture to the channel matrix, symbols and beams.

The names in `__all__` and the blocks are the public interface; the subpackages are private.
Arrays are (..., chains, samples), CFO is in cycles per sample, and phase is in radians.
"""

import importlib
from typing import Any

from .dsp.beams.arrays.array import Array
from .dsp.beams.arrays.calibration import calibrate_array
from .dsp.beams.arrays.codebooks import make_codebooks
from .dsp.beams.paths.result import Paths
from .dsp.beams.precoding.hybrid import HybridBeams, hybrid_beams
from .dsp.beams.sweeps.gains import find_paths
from .dsp.beams.sweeps.training import train_beams
from .dsp.beams.tracking.tracker import BeamTracker
from .dsp.correction.calibration import Calibration
from .dsp.correction.derotation import combine, correct
from .dsp.correction.whitening import whiten
from .dsp.detection.detector import Detections, detect
from .dsp.estimation.bounds import Bounds, crlb
from .dsp.estimation.estimator import estimate
from .dsp.estimation.result import Estimate
from .dsp.notices import SyncWarning
from .dsp.payload.layout import Layout
from .dsp.payload.soft_bits import soft_bits
from .dsp.summary.summariser import summarize
from .dsp.training.names import make_training, shape_training
from .io.beams import read_array, read_codebook, write_array
from .io.calibrations import read_calibration
from .io.layouts import read_layout
from .io.matrices import read_combiner
from .io.recordings.formats import open_recording
from .io.reports.formats import read_report
from .io.trainings import read_training
from .receiver.recordings import calibrate, process
from .sim.link.stream import Link, simulate

__version__ = "1.4.0"

__all__ = [
    "Array",
    "BeamTracker",
    "Bounds",
    "Calibration",
    "Detections",
    "Estimate",
    "HybridBeams",
    "Layout",
    "Link",
    "Paths",
    "SyncWarning",
    "calibrate",
    "calibrate_array",
    "combine",
    "correct",
    "crlb",
    "detect",
    "estimate",
    "find_paths",
    "hybrid_beams",
    "make_codebooks",
    "make_training",
    "open_recording",
    "process",
    "read_array",
    "read_calibration",
    "read_codebook",
    "read_combiner",
    "read_layout",
    "read_report",
    "read_training",
    "shape_training",
    "simulate",
    "soft_bits",
    "summarize",
    "train_beams",
    "whiten",
    "write_array",
]

# Imported on first use, so that the library works without GNU Radio.
_BLOCK_MODULES = {
    "mimo_source": "sources",
    "recording_source": "sources",
    "whitener": "whitener",
    "training_correlator": "correlator",
    "cfo_estimator": "estimators",
    "parameter_tagger": "estimators",
    "corrector": "corrector",
    "synchronizer": "synchronizer",
    "beam_trainer": "beam_trainer",
    "report_sink": "sinks",
    "monitor": "monitor",
}


def __getattr__(name: str) -> Any:
    if name not in _BLOCK_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".blocks.{_BLOCK_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, *_BLOCK_MODULES, "__version__"]
