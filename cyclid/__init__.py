"""Polytopic identification by cyclic reformulation, and certified robust control.

The names in `__all__` are the public interface. The modules behind them are internal.
"""

from . import plants, released_pickles
from .analysis.results import Certificate, DesignCheck, Stability, WorstCase
from .analysis.verdicts import polynorm, polystab
from .analysis.weights import makeweight
from .data.cycling import cycle, uncycle
from .data.experiments import idinput, simdata
from .data.iddata import IdData, iddata
from .design.output_feedback.polyhinfsyn import polyhinfsyn, polymixsyn
from .design.polycheck import polycheck
from .design.result import Design
from .design.state_feedback.polyhinf import polyh2, polyhinf
from .errors import CyclidError, CyclidWarning, DataError, InfeasibleError, SolverError
from .files.readdata import readdata
from .ident.bootpoly import bootpoly
from .ident.cycid import cycid
from .ident.perid import perid
from .ident.polycover import polycover
from .ident.report import Report
from .ident.single_model import n4sid, ssest
from .models.cycform import cycform
from .models.cyclic import CyclicSS, cycss
from .models.polymerge import polymerge
from .models.polytopic import PolytopicSS, polyss
from .montecarlo import MonteCarloResult, montecarlo
from .plots import polybode, polyplot, polypzmap, polystep
from .storage import load, save
from .validation import (
    BestPoint,
    Comparison,
    Residuals,
    compare,
    fitpoly,
    fitscore,
    paramerror,
    resid,
)

released_pickles.register()

__version__ = "0.1.0"

__all__ = [
    "BestPoint",
    "Certificate",
    "Comparison",
    "CyclicSS",
    "CyclidError",
    "CyclidWarning",
    "DataError",
    "Design",
    "DesignCheck",
    "IdData",
    "InfeasibleError",
    "MonteCarloResult",
    "PolytopicSS",
    "Report",
    "Residuals",
    "SolverError",
    "Stability",
    "WorstCase",
    "bootpoly",
    "compare",
    "cycform",
    "cycid",
    "cycle",
    "cycss",
    "fitpoly",
    "fitscore",
    "iddata",
    "idinput",
    "load",
    "makeweight",
    "montecarlo",
    "n4sid",
    "paramerror",
    "perid",
    "plants",
    "polybode",
    "polycheck",
    "polycover",
    "polyh2",
    "polyhinf",
    "polyhinfsyn",
    "polymerge",
    "polymixsyn",
    "polynorm",
    "polyplot",
    "polypzmap",
    "polyss",
    "polystab",
    "polystep",
    "readdata",
    "resid",
    "save",
    "simdata",
    "ssest",
    "uncycle",
]
