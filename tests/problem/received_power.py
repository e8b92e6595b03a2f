"""An objective that the package does not have: the power that arrives, as for charging a battery."""

from dataclasses import dataclass

from torch import Tensor

from risbf_torch.problem.objective import Objective


@dataclass(frozen=True)
class ReceivedPower(Objective):
    root_gain: Tensor

    def value(self, signal):
        return (signal.abs() * self.root_gain[:, None, None, None]).square().sum((-2, -1))

    def value_and_slope(self, signal):
        slope = signal * self.root_gain[:, None, None, None].square()
        return self.value(signal), slope.to(signal.dtype)
