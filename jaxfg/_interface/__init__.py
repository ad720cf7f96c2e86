"""What faces the user: checks of arguments and their units, and summaries of results."""

from jaxfg._interface import _checks as checks
from jaxfg._interface import _hints as hints
from jaxfg._interface import _summaries as summaries
from jaxfg._interface._centres import (
    CENTRES,
    EARTH_CENTRE,
    MOON_CENTRE,
    Centre,
    centre_of_frame,
    checked_centre,
    is_about,
    require,
    states_about,
)
from jaxfg._interface._summaries import STATE_COLUMNS
from jaxfg._interface._units import plain
