import equinox as eqx
import jax.numpy as jnp
from jax import Array

import jaxcensor as jc


class PK(jc.Model):
    """Linear pharmacokinetics in one or two `compartments` (Gibaldi and Perrier, Pharmacokinetics, 1982).

    The states are scalar amounts of drug, in the dose's units: `depot` (if `oral`), `central`, and `peripheral` (if
    there are two compartments). Dose `depot` by mouth and `central` by vein. The output `conc` is amount per volume.
    Its `error` has the sd `observation_sd` if "additive", and that times `conc` if "proportional". If "combined", it is
    additive near zero, and proportional well above `crossover`.

    Doses into the first state start after `lag`. Those with no duration or rate of their own take `duration`.
    """

    compartments: int = eqx.field(default=1, static=True, kw_only=True)
    oral: bool = eqx.field(default=True, static=True, kw_only=True)
    error: str = eqx.field(default="combined", static=True, kw_only=True)
    clearance: float = jc.parameter(0.13, jc.Log())  # volume per time
    volume: float = jc.parameter(8.0, jc.Log())
    absorption: float = jc.parameter(1.0, jc.Log())  # per time
    bioavailability: float = jc.parameter(1.0, jc.Log())  # of doses into the depot
    exchange: float = jc.parameter(0.5, jc.Log())  # clearance between the compartments, volume per time
    peripheral_volume: float = jc.parameter(4.0, jc.Log())
    crossover: float = jc.parameter(3.0, jc.Log())  # the concentration at which the two parts of the error are equal
    lag: float = jc.parameter(0.0, jc.Log())
    duration: float = jc.parameter(0.0, jc.Log())  # of zero-order input

    outputs = {"conc": jc.Identity()}

    def __check_init__(self) -> None:
        if self.compartments not in (1, 2):
            raise jc.InputError(f"compartments must be 1 or 2; got {self.compartments!r}.")
        if self.error not in ("combined", "additive", "proportional"):
            raise jc.InputError(f'error must be "combined", "additive" or "proportional"; got {self.error!r}.')

    @property
    def states(self) -> dict[str, jc.Identity]:  # pyright: ignore
        names = ["depot"] * self.oral + ["central"] + ["peripheral"] * (self.compartments == 2)
        return dict.fromkeys(names, jc.Identity())

    def dynamics(self, t: Array, x: jc.Values, u: jc.Values) -> dict[str, Array]:
        absorbed = self.absorption * x.depot if self.oral else 0.0
        moved = (
            self.exchange * (x.central / self.volume - x.peripheral / self.peripheral_volume)
            if self.compartments == 2
            else 0.0
        )
        rates = {
            "depot": -absorbed,
            "central": absorbed - self.clearance * x.central / self.volume - moved,
            "peripheral": moved,
        }
        return {name: rates[name] for name in self.states}

    def observe(self, t: Array, x: jc.Values, u: jc.Values) -> dict[str, Array]:
        return {"conc": x.central / self.volume}

    def dose(self, amount: Array, state: str, u: jc.Values) -> Array:
        return self.bioavailability * amount if state == "depot" else amount

    def dose_timing(self, amount: Array, state: str, u: jc.Values) -> dict[str, float]:
        return {"lag": self.lag, "duration": self.duration} if state == next(iter(self.states)) else {}

    def noise(self, t: Array, y: jc.Values, u: jc.Values) -> dict[str, Array]:
        if self.error != "combined":
            return {"conc": y.conc} if self.error == "proportional" else {}
        return {"conc": jnp.sqrt(1 + (y.conc / self.crossover) ** 2)}


def pk(*, compartments: int = 1, oral: bool = True, error: str = "combined", **parameters: float) -> jc.System:
    """`PK` with no drug at time 0, and `clearance`, `volume` and any `absorption` tracked about their values.

    Keywords set the model's parameters. The defaults are in mg, litres and hours, and resemble warfarin's.
    """
    model = PK(compartments=compartments, oral=oral, error=error, **parameters)
    track = {"clearance": jc.Prior(sd=0.3), "volume": jc.Prior(sd=0.25)} | (
        {"absorption": jc.Prior(sd=0.7)} if oral else {}
    )
    return jc.System(
        model, initial=dict.fromkeys(model.states, jc.Prior(0, sd=0)), track=track, observation_sd={"conc": 0.3}
    )
