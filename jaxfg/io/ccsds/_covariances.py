"""The covariances of an OPM and an OEM, in the frame of their states."""

import warnings

import numpy as np

from jaxfg._interface import centre_of_frame
from jaxfg.frames import Epoch
from jaxfg.io.ccsds._syntax import STATE_KEYS, Fields, Record
from jaxfg.io.records import LOCAL_AXES, about_centre, local_axes, state_matrices, to_usual_frame
from jaxfg.io.text import LineError, at_line, number

LOWER = np.tril_indices(6)
KEYS = [f"C{STATE_KEYS[row]}_{STATE_KEYS[column]}" for row, column in zip(*LOWER, strict=True)]
_UNITS = "km**2", "km**2/s", "km**2/s**2"


def _symmetric(values: list[float], line: int) -> np.ndarray:
    if len(values) != len(KEYS):
        raise LineError(line, f"a covariance needs {len(KEYS)} numbers, and this has {len(values)}")
    matrix = np.zeros((6, 6))
    matrix[LOWER] = matrix.T[LOWER] = values
    return matrix


def matrix_of(fields: Fields) -> np.ndarray:
    """From the keywords CX_X to CZ_DOT_Z_DOT."""
    return _symmetric([fields.number(key, _UNITS[key.count("DOT")]) for key in KEYS], fields.line)


def blocks_of(records: list[Record]) -> list[tuple[Fields, np.ndarray]]:
    """An OEM segment's covariances, each with its keywords."""
    groups, is_inside = list[list[Record]](), False
    for record in records:
        if record.key.startswith("COVARIANCE_"):
            is_inside = record.key == "COVARIANCE_START"
        elif is_inside:
            if record.key == "EPOCH" or not groups:
                groups.append([])
            groups[-1].append(record)
    blocks = []
    for group in groups:
        fields = Fields((record for record in group if record.key), group[0].line)
        values = [
            number(word, "a covariance", r.line) for r in group if not r.key for word in r.value.split()
        ]
        blocks.append((fields, _symmetric(values, group[0].line) if values else matrix_of(fields)))
    return blocks


def in_frame_of_state(
    matrix: np.ndarray, own: Fields, meta: Fields, when: Epoch, state: np.ndarray, frame: str
) -> np.ndarray:
    """A covariance whose `own` keywords may name its axes, in the usual `frame` in which its object has `state`."""
    name, zero = own.text("COV_REF_FRAME", "").upper(), np.zeros(1)
    inertial, axes = (
        centre_of_frame(frame).inertial_frame,
        name.removesuffix("_INERTIAL").removesuffix("_ROTATING"),
    )
    if axes in LOCAL_AXES:
        if not np.isfinite(state).all():
            warnings.warn(
                f"The covariance of line {own.line} is in {name} where there is no state, so it is NaN.",
                stacklevel=2,
            )
        state = state_matrices(frame, inertial, when, zero)[0] @ state
        source, to_source = inertial, _from_local(LOCAL_AXES[axes], state, name.endswith("_ROTATING"), own)
    else:
        with at_line(own.line_of("COV_REF_FRAME")):
            given = own.frame("COV_REF_FRAME") if name else meta.frame()
            basis, centred = about_centre(np.eye(6), given, centre_of_frame(frame).name)
        (matrices, source) = to_usual_frame(
            centred, when, zero, meta.held_epoch() if given == meta.frame() else None
        )
        to_source = matrices[0] @ basis.T
    whole = to_source if source == frame else state_matrices(source, frame, when, zero)[0] @ to_source
    return whole @ matrix @ whole.T


def _from_local(axes: str, state: np.ndarray, is_rotating: bool, own: Fields) -> np.ndarray:
    """Local axes do not rotate unless their name says so, as in a conjunction data message."""
    rotation = local_axes(axes, state).T
    matrix = np.kron(np.eye(2), rotation)
    if is_rotating and axes not in ("RTN", "LVLH"):
        raise LineError(own.line_of("COV_REF_FRAME"), f"COV_REF_FRAME = {axes}_ROTATING is not supported")
    if is_rotating:
        spin = np.cross(state[:3], state[3:]) / (state[:3] @ state[:3])
        matrix[3:, :3] = np.cross(spin, rotation.T).T
    return matrix
