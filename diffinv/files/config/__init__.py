"""TOML configs, and the fields that they share with tables of scenarios."""

from diffinv.files.config.config import (
    Config,
    columns_of,
    describes_controller,
    percentages,
    read_config,
)

__all__ = ["Config", "columns_of", "describes_controller", "percentages", "read_config"]
