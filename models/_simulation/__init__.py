"""The verb `simulate`, and the algorithms that serve any family: inversion, thinning, clusters."""

from pplx.models._simulation.baseline import BaselineIntensity, mean_baseline
from pplx.models._simulation.intensity import Channels, ConditionalIntensity, Event
from pplx.models._simulation.sequential import sequential_simulators
