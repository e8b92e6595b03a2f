"""Named scenarios."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any, NamedTuple

from risbf_torch import checks
from risbf_torch.scenarios.base import Scenario
from risbf_torch.scenarios.coupled import Coupled
from risbf_torch.scenarios.fading import Clustered, Rician
from risbf_torch.scenarios.geometry import Geometry
from risbf_torch.scenarios.pilot_benchmark import PilotBenchmark

NOISE_DBM = -85.0  # thermal noise over 800 MHz


class Preset(NamedTuple):
    """A scenario, and the `snr_db` that the command line uses with it by default."""

    scenario: Scenario
    snr_db: float


PRESETS = {
    "fig3": Preset(Clustered(), 30 - NOISE_DBM),
    "fig4": Preset(
        Clustered(
            ris_position=(18.0, 2.0), rx_position=(20.0, 0.0), direct_link=False, user_region_m=(3.0, 10.0)
        ),
        30 - NOISE_DBM,
    ),
    "rayleigh": Preset(Rician(rice_factor=0.0), -21.0),
    "rician": Preset(Rician(), -21.0),
    "pilots": Preset(PilotBenchmark(), 105.0),
    "geometry": Preset(Geometry(direct_link=False), 30 - NOISE_DBM),
    "coupled": Preset(Coupled(), 5.0),
}


def preset(name: str, /, **changes: Any) -> Scenario:
    """A named scenario, with any of its attributes changed.

    Args:
        name: "fig3" or "fig4", the paper's two layouts (`Clustered`); "rayleigh" or "rician" (`Rician`);
            "geometry", spherical waves between placed arrays with the direct link blocked (`Geometry`);
            "coupled", a panel with mutual coupling (`Coupled`); or "pilots", a published benchmark for
            channel estimation (`PilotBenchmark`).
        changes: Attributes of the scenario's class, such as `n_ris=(8, 16)`.
    """
    checks.one_of("the scenario", name, PRESETS)
    scenario = PRESETS[name].scenario
    several = (
        changes.get("n_users", scenario.n_users) is not None or changes.get("user_positions") is not None
    )
    for key in changes:
        checks.one_of(f"a setting of {name}", key, [field.name for field in fields(scenario)])
        if key.startswith("user_") and not several and not isinstance(scenario, PilotBenchmark):
            raise ValueError(f"{key} places several users, so it needs n_users")
        if key == "user_region_m" and changes.get("user_positions") is not None:
            raise ValueError("user_region_m drops users at random and user_positions fixes them; give one")
    return replace(scenario, **changes)
