"""Lambert's problem, targeting and rendezvous. Users find them in `jaxfg.estimation`."""

from jaxfg.transfers._lambert import Transfer, lambert
from jaxfg.transfers._targeting import rendezvous, target
