"""Monte Carlo studies, and the designs of the papers."""

from dynpanel.simulation.juodis import Juodis
from dynpanel.simulation.juodis_sarafidis import JuodisSarafidis
from dynpanel.simulation.kripfganz_schwarz import KripfganzSchwarz, KripfganzSchwarzAppendix
from dynpanel.simulation.measures import summarize
from dynpanel.simulation.pesaran_zhou import PesaranZhou
from dynpanel.simulation.runner import monte_carlo, replicate

__all__ = [
    "Juodis",
    "JuodisSarafidis",
    "KripfganzSchwarz",
    "KripfganzSchwarzAppendix",
    "PesaranZhou",
    "monte_carlo",
    "replicate",
    "summarize",
]
