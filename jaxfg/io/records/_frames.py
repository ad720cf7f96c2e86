"""The frames that files name, and states in those that only files use."""

import re

import numpy as np

from jaxfg._interface import CENTRES, EARTH_CENTRE, centre_of_frame
from jaxfg.frames import BIAS, Epoch, host_rotation, transform, true_or_mean_of_date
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


def from_gcrf(frame: str, epoch: Epoch, times: np.ndarray) -> np.ndarray:
    """`(T, 3, 3)` matrices to a frame that turns: any but GCRF and EME2000."""
    if centre_of_frame(frame) != EARTH_CENTRE:
        axes = np.broadcast_to(np.eye(3, 6)[:, None], (3, len(times), 6))
        return np.asarray(transform(axes, epoch, times, "MOON_ICRF", frame))[..., :3].transpose(1, 2, 0)
    return (
        true_or_mean_of_date(frame, epoch, times)
        if frame in ("TOD", "MOD")
        else host_rotation(epoch, times, frame)
    )


def in_usual_frame(
    states: np.ndarray, frame: str, epoch: Epoch, times: np.ndarray, held: Epoch | None = None
) -> tuple[np.ndarray, str]:
    """`(T, 6)` states and their frame. TOD, MOD and axes that are `held` at one instant become GCRF."""
    if held is None and frame not in ("TOD", "MOD"):
        return states, frame
    if held is None:
        before, rotation, after = (from_gcrf(frame, epoch, times + offset) for offset in (-60, 0, 60))
        rate = (after - before) / 120
    else:
        rotation, rate = from_gcrf(frame, held, np.zeros(1)), np.zeros((1, 3, 3))
    r, v = states[:, None, :3], states[:, None, 3:]
    return np.concatenate([r @ rotation, v @ rotation + r @ rate], axis=-1)[:, 0], "GCRF"
