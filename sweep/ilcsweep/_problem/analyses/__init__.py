"""The analyses. Each is declared in one module; adding one touches neither runner nor store."""

from ilcsweep._problem.analyses.eigen import Eigen
from ilcsweep._problem.analyses.simulate import Simulate
from ilcsweep._problem.analyses.tracking import Tracking
from ilcsweep._problem.analyses.zdomain import ZDomain

#: By the name of its table in the sweep file.
ANALYSES: dict[str, type[ZDomain | Eigen | Simulate | Tracking]] = {
    "zdomain": ZDomain,
    "eigen": Eigen,
    "simulate": Simulate,
    "tracking": Tracking,
}
