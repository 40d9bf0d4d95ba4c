"""Gymnasium environments in which the agent sets an inverter's voltage. Needs the `gym` extra.

Importing this module registers "diffinv/Inverter-v0" for `gymnasium.make` and `make_vec`.
"""

try:
    import gymnasium
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("diffinv.gym needs Gymnasium, from diffinv's `gym` extra.") from error

from diffinv.gym.environments import InverterEnv, InverterVectorEnv

__all__ = ["InverterEnv", "InverterVectorEnv"]

gymnasium.register(
    "diffinv/Inverter-v0",
    entry_point="diffinv.gym:InverterEnv",
    vector_entry_point="diffinv.gym:InverterVectorEnv",
)
