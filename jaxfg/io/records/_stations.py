"""Tables of stations."""

import math

from jaxfg.frames import Station
from jaxfg.io.text import LineError, Path, Table, at_line, name_key, reading

DEGREES = {"deg": 1.0, "degrees": 1.0, "rad": math.degrees(1)}


def read_stations(path: Path) -> dict[str, Station]:
    """Stations by name, from a table of `name`, `latitude_deg`, `longitude_deg` and `height_m` (or `_km`)."""
    with reading(path) as text:
        wanted = "the columns name, latitude_deg, longitude_deg and height_m"
        table = Table(text, lambda keys: len(keys) > 3 and any(key.startswith("lat") for key in keys), wanted)
        name = table.column(["name", "station", "id"])
        heights = [f"{word}_{unit}" for word in ("height", "altitude", "alt") for unit in ("m", "km")]
        columns = [
            table.column(["latitude", "lat"], DEGREES),
            table.column(["longitude", "lon"], DEGREES),
            table.column(heights),
        ]
        found = [column for column in columns if column]
        if name is None or len(found) < 3:
            raise LineError(table.line, f"a table of stations needs {wanted}")
        to_km, stations = 1.0 if table.keys[found[2].index].endswith("km") else 1e-3, {}
        seen: set[str] = set()
        for line, cells in table.rows:
            lat, lon, height = (scale * table.number(cells[i], table.keys[i], line) for i, scale in found)
            if not cells[name.index]:
                raise LineError(
                    line, f"the cell of the column {table.keys[name.index]} is blank: a station needs a name"
                )
            if name_key(cells[name.index]) in seen:
                raise LineError(line, f"the name {cells[name.index][:40]!r} is used twice")
            if abs(lat) > 90 or abs(lon) > 360:
                raise LineError(line, "this station's angles are out of range")
            seen.add(name_key(cells[name.index]))
            with at_line(line):
                stations[cells[name.index]] = Station(math.radians(lat), math.radians(lon), height * to_km)
        return stations
