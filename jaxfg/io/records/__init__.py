"""What the readers give, and the plain tables that hold it."""

from jaxfg.io.records._element_sets import (
    Catalogue,
    ElementSet,
    at_one_epoch,
    by_object,
    check_ephemeris_type,
    latest_epoch,
    satellite_of,
    with_sets,
)
from jaxfg.io.records._ephemeris import Ephemeris, joined
from jaxfg.io.records._frames import (
    FRAMES,
    LOCAL_AXES,
    about_centre,
    frame_named,
    from_gcrf,
    in_usual_frame,
    local_axes,
    state_matrices,
    to_usual_frame,
)
from jaxfg.io.records._identifiers import catalogue_number, international_designator
from jaxfg.io.records._positions import has_samples, read_positions_table
from jaxfg.io.records._states import Manoeuvre, States, check_kilometres, check_shared, read_states_table
from jaxfg.io.records._stations import read_stations
from jaxfg.io.records._track import (
    REFRACTIONS,
    Reading,
    Track,
    read_tracks_table,
    track_of,
    with_one_spelling,
)
