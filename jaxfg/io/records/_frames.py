"""The frames that files name, and states in those that only files use."""

import re

import numpy as np

from jaxfg._interface import CENTRES, EARTH_CENTRE, centre_of_frame
from jaxfg.frames import BIAS, Epoch, host_rotation, lagrange_slopes, transform, true_or_mean_of_date
from jaxfg.io.text import name_key

_NAMES = {
    "GCRF": r"[GI]CRF\d?",
    "EME2000": "EME2000|J2000|EME2K|EME00",
    "ITRF": r"ITRF[-_ ]?\d*",
    "TEME": "TEME(OFDATE)?",
    "TOD": "TOD(_EARTH)?",
    "MOD": "MOD(_EARTH)?",
    "MOON_ICRF": "MOON[ _]ICRF",
    "MOON_PA": "MOON[ _]PA(_DE421|421)?",
    "MOON_ME": "MOON[ _]ME(_DE421|421)?",
}
FRAMES = tuple(_NAMES)
LOCAL_AXES = dict.fromkeys(["RTN", "RSW", "QSW", "RIC", "UVW"], "RTN")
LOCAL_AXES |= {"TNW": "TNW", "NTW": "NTW", "VNC": "VNC", "VNB": "VNC", "LVLH": "LVLH"}
_OFFSETS = np.array([[0.0, -20.0, -10.0, 10.0, 20.0]])  # s, for the rate at which a frame turns.


def frame_named(name: str) -> str | None:
    return next(
        (frame for frame, pattern in _NAMES.items() if re.fullmatch(pattern, name_key(name).upper())), None
    )


def about_centre(states: np.ndarray, frame: str, centre: str) -> tuple[np.ndarray, str]:
    """`(T, 6)` states and their frame, from a file that gives the axes and the `centre` apart."""
    centre = centre.strip().title()
    if centre not in CENTRES:
        raise ValueError(f"the centre {centre[:40]} is not supported, only the Earth and the Moon")
    if centre_of_frame(frame).name == centre:
        return states, frame
    if centre != "Moon" or frame not in ("GCRF", "EME2000"):
        raise ValueError(f"the frame {frame} is not supported about the {centre}")
    return (states if frame == "GCRF" else (states.reshape(-1, 3) @ BIAS).reshape(states.shape)), "MOON_ICRF"


def from_gcrf(frame: str, epoch: Epoch, times: np.ndarray, subdaily: bool = False) -> np.ndarray:
    """`(T, 3, 3)` matrices to a frame. About the Earth they need no compilation."""
    if centre_of_frame(frame) != EARTH_CENTRE:
        axes = np.broadcast_to(np.eye(3, 6)[:, None], (3, len(times), 6))
        return np.asarray(transform(axes, epoch, times, "MOON_ICRF", frame))[..., :3].transpose(1, 2, 0)
    if frame in ("GCRF", "EME2000"):
        return np.broadcast_to(np.eye(3) if frame == "GCRF" else BIAS, (len(times), 3, 3))
    if frame in ("TOD", "MOD"):
        return true_or_mean_of_date(frame, epoch, times)
    return host_rotation(epoch, times, frame, subdaily)


def state_matrices(
    source: str, target: str, epoch: Epoch, times: np.ndarray, subdaily: bool = False
) -> np.ndarray:
    """`(T, 6, 6)` matrices that take states from one frame to another with the same centre."""
    stencil = np.ravel(times + _OFFSETS.T)
    to_source, to_target = (from_gcrf(frame, epoch, stencil, subdaily) for frame in (source, target))
    rotations = (to_target @ to_source.mT).reshape(_OFFSETS.size, len(times), 3, 3)
    rates = np.tensordot(lagrange_slopes(_OFFSETS, np.zeros(1))[0], rotations - rotations[0], 1)
    return np.block([[rotations[0], 0 * rates], [rates, rotations[0]]])


def to_usual_frame(
    frame: str, epoch: Epoch, times: np.ndarray, held: Epoch | None = None
) -> tuple[np.ndarray, str]:
    """`(T, 6, 6)` matrices, and the frame that they lead to. TOD, MOD and axes `held` at one instant become GCRF."""
    if held is not None:
        return np.tile(
            np.kron(np.eye(2), from_gcrf(frame, held, np.zeros(1))[0].T), (len(times), 1, 1)
        ), "GCRF"
    if frame in ("TOD", "MOD"):
        return state_matrices(frame, "GCRF", epoch, times), "GCRF"
    return np.broadcast_to(np.eye(6), (len(times), 6, 6)), frame


def in_usual_frame(
    states: np.ndarray, frame: str, epoch: Epoch, times: np.ndarray, held: Epoch | None = None
) -> tuple[np.ndarray, str]:
    """`(T, 6)` states and their frame, by `to_usual_frame`."""
    matrices, usual = to_usual_frame(frame, epoch, times, held)
    return states if usual == frame else (matrices @ states[..., None])[..., 0], usual


def local_axes(name: str, state: np.ndarray) -> np.ndarray:
    """The three unit vectors of a frame that turns with the orbit, as rows."""
    radial, ahead, normal = (
        x / np.linalg.norm(x) for x in (state[:3], state[3:], np.cross(state[:3], state[3:]))
    )
    level, outward = np.cross(normal, radial), np.cross(ahead, normal)
    rows = {
        "RTN": (radial, level, normal),
        "TNW": (ahead, -outward, normal),
        "NTW": (outward, ahead, normal),
        "VNC": (ahead, normal, outward),
        "LVLH": (level, -normal, -radial),
    }
    return np.array(rows[name])
