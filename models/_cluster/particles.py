from typing import ClassVar

from pplx.models._cluster.direct import Direct


class Particles(Direct):
    exact: ClassVar[bool] = False
