"""The names of the options of the solvers that are chosen automatically."""

from __future__ import annotations

import re

import clarabel
import highspy

from dro.solving.backends import CVXPY_KEYWORDS

# SCS cannot be asked for its own.
SCS_OPTIONS = re.compile(
    r"(acceleration|adaptive|eps)_\w+|\w+_filename|alpha|eps|gpu|linear_solver|mkl|normalize|rho_x|scale"
    r"|time_limit_secs|use_indirect"
)
AUTOMATIC = (None, "CLARABEL", "SCS", "HIGHS")


def is_solver_option(name: str) -> bool:
    """Whether Clarabel, SCS, HiGHS or SCIP may take it. SCIP's names are paths."""
    return (
        name in (*CVXPY_KEYWORDS, "scip_params")
        or bool(SCS_OPTIONS.fullmatch(name))
        or "/" in name
        or hasattr(clarabel.DefaultSettings(), name)
        or _highs_takes(name)
    )


def _highs_takes(name: str) -> bool:
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    return solver.getOptionType(name)[0] == highspy.HighsStatus.kOk
