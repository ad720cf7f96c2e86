"""The files of a simulated receiver in low orbit, and of its GPS and Galileo products.

The measurements share no code with jaxfg's model of them: light times come from splines through the orbits.
"""

import dataclasses
from pathlib import Path

import numpy as np
from scipy.interpolate import make_interp_spline

import jaxfg
from experiments.constellation import walker

EPOCH = jaxfg.Epoch.parse("2021-05-05", "GPS")
C, MU = 299792.458, 398600.4415
BANDS = {"G": {"1C": 1575.42e6, "2W": 1227.6e6}, "E": {"1X": 1575.42e6, "5X": 1176.45e6}, "R": {"1C": 1602e6}}
IDS = [f"{system}{number:02}" for system in "GE" for number in range(1, 25)]
ANTENNA, TRANSMITTER_OFFSET, GALILEO_BIAS = np.array([5e-4, 2e-4, -1e-4]), 1.5e-3, 0.012  # km


def stamp(t, form):
    date, time = (EPOCH + t).isoformat("GPS", 7).split("T")
    return form.format(*map(int, date.split("-")), int(time[:2]), int(time[3:5]), float(time[6:]))


def labelled(*pairs):
    return "".join(f"{content:60}{label}\n" for content, label in pairs)


@dataclasses.dataclass
class Simulation:
    """A receiver whose clock drifts by a microsecond a second, and is set back whenever it is a millisecond ahead.

    It has slips that it does not flag, outliers, a gap, and a stretch with only three satellites.
    """

    hours: float = 3.0
    rate: float = 30.0
    model: object = None
    seed: int = 0

    def __post_init__(self):
        self.tags = np.arange(0, 3600 * self.hours, self.rate)
        grid = np.arange(-5400, self.tags[-1] + 5401, 30.0)
        starts = np.vstack([walker(24, 6, 20182.0, 55.0), walker(24, 3, 23222.0, 56.0)])
        starts[:, 3:] *= 1.003  # Eccentric enough for the relativistic term to matter.
        own = jaxfg.from_elements(jaxfg.Elements(6900.0, 0.002, 1.5, 0.3, 0.0, 1.0))
        self.orbit = make_interp_spline(
            grid, jaxfg.propagate(own, grid, self.model or jaxfg.earth()).states, 7
        )
        self.others = [
            make_interp_spline(grid, path, 7) for path in np.asarray(jaxfg.propagate(starts, grid).states)
        ]
        self.rng = np.random.default_rng(self.seed)
        self.clocks = self.rng.uniform(-1, 1, (len(IDS), 2)) * [1e-4, 1e-11]

    def write(self, folder):
        """Returns the paths of the RINEX, SP3, clock and ANTEX files."""
        paths = [Path(folder) / f"simulated.{kind}" for kind in ("rnx", "sp3", "clk", "atx")]
        for path, text in zip(
            paths, (self.rinex(), self.sp3(), self.clock_file(), self.antex()), strict=True
        ):
            path.write_text(text)
        return paths

    def _path(self, number, ahead):
        """The km that a satellite's signal is late by, and the sine of its elevation."""
        times = self.tags - ahead
        r, v = np.hsplit(self.orbit(times), 2)
        up, normal = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (r, np.cross(r, v)))
        r, delay = r + ANTENNA[0] * up + ANTENNA[1] * np.cross(normal, up) + ANTENNA[2] * normal, 0.0
        for _ in range(4):
            source, velocity = np.hsplit(self.others[number](times - delay), 2)
            radius = np.linalg.norm(source, axis=1)
            line = source * (1 - TRANSMITTER_OFFSET / radius)[:, None] - r
            delay = np.linalg.norm(line, axis=1) / C
        radii = radius + np.linalg.norm(r, axis=1)
        shapiro = 2 * MU / C**2 * np.log((radii + C * delay) / (radii - C * delay))
        clock = np.polyval(self.clocks[number, ::-1], times) - 2 * np.sum(source * velocity, axis=1) / C**2
        return C * (delay + ahead - clock) + shapiro, np.sum(line * up, axis=1) / (C * delay)

    def rinex(self):
        count, records = len(self.tags), [[] for _ in self.tags]
        for number, name in enumerate(IDS):
            # Only the code and the tags follow the clock's resets. The phase does so once in ten.
            ahead = 1e-6 * self.tags % 1e-3
            path, sine = self._path(number, ahead)
            path += GALILEO_BIAS * (name[0] == "E")
            ionosphere = 2e-3 * (1.2 + np.sin(self.tags / 900)) / (abs(sine) + 0.3)
            fields = []
            for frequency in BANDS[name[0]].values():
                delay = ionosphere * (1575.42e6 / frequency) ** 2
                code = 1000 * (path + delay) + self.rng.normal(0, 0.2, count)
                code += 200 * (self.rng.random(count) < 0.003)
                phase = (path - delay + C * ((1e-6 * self.tags - ahead) % 0.01)) * frequency / C
                slips = self.rng.integers(-9, 10, count) * (self.rng.random(count) < 3e-5 * self.rate)
                fields += [code, phase + self.rng.normal(0, 0.01, count) + np.cumsum(slips) + 1000 * number]
            for i in np.flatnonzero(sine > 0.17):
                records[i].append(name + "".join(f"{field[i]:14.3f}  " for field in fields))
        header = [
            ("     4.01           OBSERVATION DATA    M", "RINEX VERSION / TYPE"),
            ("SIMULATED", "MARKER NAME"),
        ]
        for system, bands in BANDS.items():
            types = " ".join(kind + band for band in bands for kind in "CL")
            header.append((f"{system}{2 * len(bands):5} {types}", "SYS / # / OBS TYPES"))
        header += [
            (stamp(0, "{:6}{:6}{:6}{:6}{:6}{:13.7f}     GPS"), "TIME OF FIRST OBS"),
            ("", "END OF HEADER"),
        ]
        lines = []
        for t, own in zip(self.tags, records, strict=True):
            if not 4000 < t < 4500:
                own = [*own[: 3 if 6000 < t < 6300 else None], f"R05{2e7:14.3f}  {1e8:14.3f}  "]
                lines += [stamp(t, "> {:4} {:02} {:02} {:02} {:02}{:11.7f}") + f"  0{len(own):3}", *own]
        return labelled(*header) + "\n".join(lines) + "\n"

    def sp3(self):
        """It has no clocks."""
        times = np.arange(-4500, self.tags[-1] + 4500, 900.0)
        inertial = np.array([orbit(times) for orbit in self.others])
        fixed = np.asarray(jaxfg.transform(inertial, EPOCH, times, subdaily=self.model is not None))
        lines = [
            "#cP" + stamp(times[0], "{:4}{:3}{:3}{:3}{:3}{:12.8f}") + f"{len(times):8} ORBIT IGS14 FIT  SIM"
        ]
        lines += [
            f"+  {'' if i else len(IDS):3}   " + "".join(IDS[i : i + 17]) for i in range(0, len(IDS), 17)
        ]
        lines.append("%c M  cc GPS")
        for t, rows in zip(times, fixed.swapaxes(0, 1), strict=True):
            lines.append("*  " + stamp(t, "{:4}{:3}{:3}{:3}{:3}{:12.8f}"))
            for name, row in zip(IDS, rows, strict=True):
                lines.append(f"P{name}{row[0]:14.6f}{row[1]:14.6f}{row[2]:14.6f} 999999.999999")
        return "\n".join([*lines, "EOF\n"])

    def clock_file(self):
        header = labelled(("     3.00           C", "RINEX VERSION / TYPE"), ("", "END OF HEADER"))
        return header + "".join(
            f"AS {name}  {stamp(t, '{:4}{:3}{:3}{:3}{:3}{:10.6f}')}  1   {offset + drift * t:19.12E}\n"
            for t in np.arange(0, self.tags[-1] + 300, 300.0)
            for name, (offset, drift) in zip(IDS, self.clocks, strict=True)
        )

    def antex(self):
        """Each id has had an earlier antenna too."""
        text = labelled(("     1.4            M", "ANTEX VERSION / SYST"), ("A", "PCV TYPE / REFANT"))
        text += labelled(("", "END OF HEADER"))
        for name in IDS:
            for offset, dates in (TRANSMITTER_OFFSET, {"FROM": 2020}), (0.0, {"FROM": 2000, "UNTIL": 2020}):
                text += labelled(("", "START OF ANTENNA"), (f"{'BLOCK':20}{name}", "TYPE / SERIAL NO"))
                text += labelled(("     0.0  14.0  14.0", "ZEN1 / ZEN2 / DZEN"))
                text += labelled(*((f"{year:6} 1 1 0 0 0.0", f"VALID {end}") for end, year in dates.items()))
                for band in BANDS[name[0]]:
                    frequency = f"   {name[0]}0{band[0]}"
                    text += labelled(
                        (frequency, "START OF FREQUENCY"), (f"0 0 {offset * 1e6}", "NORTH / EAST / UP")
                    )
                    text += "   NOAZI    0.00    0.00\n" + labelled((frequency, "END OF FREQUENCY"))
                text += labelled(("", "END OF ANTENNA"))
        return text

    def errors_m(self, orbit):
        """The `(T,)` distances of an `Ephemeris` from the truth."""
        return 1000 * np.linalg.norm(
            orbit.positions - self.orbit(orbit.times + (orbit.epoch - EPOCH))[:, :3], axis=1
        )
