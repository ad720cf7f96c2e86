"""Central bodies, the built-in gravity table, and orbital elements."""

from jaxfg.bodies import _egm2008 as egm2008
from jaxfg.bodies import _grail as grail
from jaxfg.bodies._body import Body, earth
from jaxfg.bodies._egm2008 import MU
from jaxfg.bodies._elements import Elements, from_elements, to_elements
from jaxfg.bodies._equinoctial import from_equinoctial, to_equinoctial
